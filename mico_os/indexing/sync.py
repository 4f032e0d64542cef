"""`sync`: new statistics for the live documents, in place where that will do, and else in a copy."""

import contextlib
import itertools
import logging
from array import array
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import orjson

from mico_os.engines.auth import Auth
from mico_os.engines.verbatim import Original
from mico_os.errors import EngineError
from mico_os.generations.bundle import Bundle
from mico_os.generations.connect import Folder, connect
from mico_os.generations.lifecycle import live_generation, read_manifest, take_mark
from mico_os.generations.manifest import Mark
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View
from mico_os.indexing.build import build
from mico_os.indexing.sources.originals import Originals
from mico_os.indexing.status import Status, is_stale, read_status
from mico_os.indexing.sync_in_place import CopyNeeded, InPlaceSync
from mico_os.inputs import read_corpus
from mico_os.running.progress import Progress
from mico_os.writes.from_input import layout_of
from mico_os.writes.shard_writer import ShardWriter

log = logging.getLogger(__name__)

_WORTH_A_COPY = 0.1  # the share of the documents that must have been written since the indices were created


def sync(
    name: str,
    *,
    copy: bool = False,
    url: str | None = None,
    engine: Any = None,
    data_dir: Folder | None = None,
    auth: Auth | None = None,
) -> Status:
    """Bring scores and routing up to date after live writes.

    The documents stay in their indices. They are copied into fresh ones only where scores would otherwise stay off, or
    if `copy` asks for it.
    """
    with contextlib.closing(connect(name, url, engine, data_dir, auth)) as target:
        sync_live_generation(target, copy)
        return read_status(target, read_manifest(target))


def sync_live_generation(engine: Engine, copy: bool = False, is_unattended: bool = False) -> None:
    """A sync that nobody asked for does not copy every document for the sake of a few writes."""
    mark, manifest = take_mark(engine), read_manifest(engine)
    live = live_generation(engine, manifest)
    view = View.load(engine, manifest, live, engine.store.open_bundle(live, Bundle.load))
    if copy or is_stale(engine, view):
        writes = view.writes + (view.bundle.schema.copied or {}).get("writes", 0)
        _sync(engine, view, mark, copy, avoid_copy=is_unattended and writes < _WORTH_A_COPY * sum(view.bundle.sizes))
    else:
        log.info("nothing was written since the statistics were taken")


def _sync(engine: Engine, view: View, mark: Mark, copy: bool, avoid_copy: bool) -> None:
    live, bundle, shards = view.generation, view.bundle, array("h")

    def scanned() -> Iterator[Original]:
        for shard, original in Progress("reading", sum(engine.counts(live)), "documents").over(engine.scan(live)):
            shards.append(shard)
            yield original

    ShardWriter(engine, view).note_gap()
    in_place = None if copy else InPlaceSync(engine, view, mark, is_tolerant=avoid_copy)
    with contextlib.ExitStack() as stack:
        originals = stack.enter_context(contextlib.closing(Originals()))
        documents = originals.store_and_parse(scanned())
        if (first := next(documents, None)) is None:
            log.info("no documents are left to take statistics from")
            return
        corpus = stack.enter_context(read_corpus(itertools.chain([first], documents), like=layout_of(bundle.schema)))
        if in_place:
            try:
                in_place.run(corpus, originals, shards)
            except CopyNeeded as reason:
                if avoid_copy and reason.can_wait:
                    raise EngineError(f"{reason}, and so few writes are not worth a copy of the shards") from None
                log.info("copying the shards, since %s", reason)
            else:
                log.info("renewed the statistics in place")
                return
        schema = engine.with_late_fields(live, bundle.schema)
        schema = replace(schema, copied=schema.copied and schema.copied | {"writes": 0})
        if not schema.types_new_fields:
            # In formats 1 and 2 only some shards may have gained a field. The build types it alike in all.
            schema = replace(schema, field_types=corpus.field_types | dict(schema.field_types))
        build(engine, corpus, bundle.model, schema, mark, orjson.loads(bundle.bodies), originals, copy_of=live)
