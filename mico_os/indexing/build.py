"""One build: place the documents, load them into new indices, check them, and only then go live."""

import contextlib
import logging
from collections.abc import Sequence
from dataclasses import replace

from mico_os.errors import EngineError, Rejection
from mico_os.generations import lifecycle
from mico_os.generations.bundle import Bundle
from mico_os.generations.manifest import Generation, Mark
from mico_os.generations.protocol import Engine, LengthRatios
from mico_os.generations.schema import Schema
from mico_os.generations.view import View
from mico_os.indexing.body_calibration import tuned
from mico_os.indexing.catch_up import CopyingCatchUp
from mico_os.indexing.field_statistics import count_fields
from mico_os.indexing.graph_recall import with_graph_recalls
from mico_os.indexing.publishing import publish, registered
from mico_os.indexing.replicas.scaling import copy_replicas, scale_by_log
from mico_os.indexing.sorting import sort_by_shard
from mico_os.indexing.sources.originals import Originals
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.indexing.spool import ShardSpool
from mico_os.inputs import Corpus
from mico_os.model.model import Model
from mico_os.records import Json
from mico_os.running.progress import Progress
from mico_os.training.placement.placement import Placement
from mico_os.writes.writer import rejected_error

log = logging.getLogger(__name__)

# An index seldom takes less than this share of its documents' JSON. Loading checks the disks as it goes.
_MIN_INDEX_SHARE = 0.25


def build(
    engine: Engine,
    corpus: Corpus,
    model: Model,
    schema: Schema,
    mark: Mark,
    bodies: Sequence[Json],
    originals: Originals | None,
    copy_of: View | None = None,
    source: SourceIndex | None = None,
    generation: Generation | None = None,
    max_replicas: int | None = None,
) -> list[Rejection]:
    """`mark` is the journal's position from before the documents were read. `bodies` are calibrated on.

    Where the corpus comes from an index, its `originals` are what is loaded. `--from-index` passes its `source`.
    A sync or a retraining passes what it copies as `copy_of`, and a retraining also the `generation` that it has
    registered.
    """
    with contextlib.closing(ShardSpool(model.shards)) as spool:
        placement = Placement(model, corpus)
        rejected = sort_by_shard(corpus, originals, placement, spool)
        model = placement.fitted_model()
        del placement  # it holds the counts of the whole corpus
        # A shard's BM25 settings depend on its lengths, and changing them later costs about as much as creating it. So
        # where our own analysis mirrors the engine's, it starts with the model's. The engine's counts then decide.
        expected = model.length_ratios if schema.definition is None and model.length_ratios else {}
        is_registered = generation is not None
        generation = generation or Generation.new(engine.name, model.shards, "sync" if copy_of else "index", mark)
        synced = copy_of.generation if copy_of and generation.purpose == "sync" else None
        size = source.stored_bytes() if source else int(spool.size * _MIN_INDEX_SHARE)
        has_room = lifecycle.check_room_early(engine, model.shards, schema.replicas, size)
        with contextlib.nullcontext() if is_registered else registered(engine, generation):
            lifecycle.require_kept(engine, lifecycle.read_manifest(engine), generation)
            if not has_room:
                engine.check_room(model.shards, schema.replicas, size)
            log.info("loading %s documents into %d shards in %s", f"{sum(spool.sizes):,}", model.shards, engine.place)
            schema = engine.resolve_schema(generation, schema, (document.source for document in corpus))
            refused = _load(engine, generation, schema, expected, spool)
            if refused and schema.copied and (lenient := schema.lenient()) != schema:
                log.info("loading again, since the source took some documents before its mapping became stricter")
                engine.remove(generation)
                schema = lenient
                refused = _load(engine, generation, schema, expected, spool)
            if source and schema.copied:
                unequal = source.unreproducible_fields(generation, schema, corpus)
                schema = replace(schema, copied=schema.copied | {"source_only_fields": unequal})
            rejected += refused
            if rejected and (copy_of or len(rejected) * 2 > len(corpus)):
                # A copy of live documents must lose none, and a build that loses most is no build.
                raise rejected_error(rejected, "nothing went live")
            _subtract_rejected(refused, spool)
            log.info("taking the statistics of every field")
            catalog = engine.catalog(generation, schema)
            fields = count_fields(engine, generation, schema, catalog, spool)
            found = {name: field.length_ratios for name, field in fields.items()}
            engine.correct_lengths(generation, schema, expected, found, spool.changes)
            _check_counts(engine, generation, spool.sizes)
            writes = copy_of.writes_since_index if copy_of else 0
            bundle = Bundle(model, schema, spool.sizes, catalog, fields, earlier_writes=writes)
            bundle = tuned(engine, generation, with_graph_recalls(engine, generation, bundle, corpus), bodies)
            if synced:
                copy_replicas(engine, synced, generation)
            else:
                scale_by_log(engine, generation, model, max_replicas)
            publish(engine, generation, bundle, synced, CopyingCatchUp)
    return rejected


def _load(
    engine: Engine, generation: Generation, schema: Schema, expected: LengthRatios, spool: ShardSpool
) -> list[Rejection]:
    engine.create(generation, schema, expected)
    with Progress("loading", sum(spool.sizes), "documents") as progress:
        return engine.load(generation, schema, lambda shard: spool.changes(shard, progress.advance))


def _subtract_rejected(refused: Sequence[Rejection], spool: ShardSpool) -> None:
    """Take what the engine rejected out of the expected counts."""
    ids = {rejection.id for rejection in refused}
    for shard in range(len(spool.sizes)) if ids else ():
        spool.sizes[shard] -= sum(change.id in ids for change in spool.changes(shard))


def _check_counts(engine: Engine, generation: Generation, sizes: Sequence[int]) -> None:
    for shard, (held, sent) in enumerate(zip(engine.counts(generation), sizes, strict=True)):
        if held != sent:
            raise EngineError(f"shard {shard} holds {held:,} documents instead of {sent:,}, so nothing went live")
