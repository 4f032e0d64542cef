"""`mico_os.retrain`: a new model for the live documents, which goes live as any build does.

It registers its generation before it reads a document. An `index` or a rollback that goes live later replaces those
documents, so it discards that generation, and the retraining fails instead of bringing them back. A sync changes no
document, and may come between.
"""

import contextlib
import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import orjson

from mico_os.engines.auth import Auth
from mico_os.errors import InputError, UsageError
from mico_os.generations import lifecycle
from mico_os.generations.bundle import Bundle
from mico_os.generations.connect import Folder, connect
from mico_os.generations.manifest import Generation
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View
from mico_os.indexing.build import build
from mico_os.indexing.index import stem_overrides
from mico_os.indexing.publishing import registered
from mico_os.indexing.replicas.plan import check_replica_range
from mico_os.indexing.replicas.scaling import max_replicas_of, not_counted_as_load, warn_of_replicas_set_by_hand
from mico_os.indexing.retraining.comparison import HeldOut, ModelComparison
from mico_os.indexing.sources.build_inputs import BuildInputs, check_log_arguments
from mico_os.indexing.sources.live_documents import read_live_documents, schema_of_copy
from mico_os.indexing.status import Status, read_status
from mico_os.inputs import QueryLog, ReadOptions, Source
from mico_os.inputs.logs.bodies import read_bodies
from mico_os.inputs.sources import resolve
from mico_os.model.model import Model
from mico_os.records import Json
from mico_os.training.settings import Settings
from mico_os.training.train import check_training, train

logger = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Retrained(Status):
    comparison: ModelComparison | None = None  # None where no held-out query has a hit, or the searches failed


@dataclass(frozen=True, kw_only=True)
class Retraining:
    """What the user asked for. Whatever is left out stays as the live generation has it."""

    training: Json  # arguments of `train`
    log: Source | None = None
    log_indices: Sequence[str] = ()
    bodies: Sequence[Json] = ()
    read: ReadOptions | None = None
    replicas: int | None = None
    max_replicas: int | None = None


def retrain(
    name: str,
    *,
    log: Source | None = None,
    bodies: Source | None = None,
    shards: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    language: str | None = None,
    settings: Settings | None = None,
    read: ReadOptions | None = None,
    log_indices: Sequence[str] = (),
    replicas: int | None = None,
    max_replicas: int | None = None,
    url: str | None = None,
    engine: Any = None,
    data_dir: Folder | None = None,
    auth: Auth | None = None,
) -> Retrained:
    """Train again on the live documents of `name`, and make the result live. `rollback` leads back.

    Searches and writes go on meanwhile, and no write is lost. The shards, method, seed, language, bodies and replicas
    stay as they are unless given. After an error the generation that was live still is.
    """
    given = {"shards": shards, "method": method, "seed": seed, "language": language, "settings": settings}
    with contextlib.closing(connect(name, url, engine, data_dir, auth)) as target:
        check_log_arguments(log, log_indices, getattr(target, "cluster", None))
        if isinstance(log, str | os.PathLike | tuple):  # a missing file should not wait for the documents to be read
            resolve(log, read or ReadOptions(), log=True)
        wanted = Retraining(
            training={key: value for key, value in given.items() if value is not None},
            log=log,
            log_indices=log_indices,
            bodies=[] if bodies is None else read_bodies(bodies, read),
            read=read,
            replicas=replicas,
            max_replicas=max_replicas,
        )
        comparison = retrain_live_generation(target, wanted)
        return Retrained(**vars(read_status(target, lifecycle.read_manifest(target))), comparison=comparison)


def retrain_live_generation(engine: Engine, wanted: Retraining) -> ModelComparison | None:
    mark, live = lifecycle.take_mark(engine), lifecycle.live_generation(engine, lifecycle.read_manifest(engine))
    bundle = engine.store.open_bundle(live, Bundle.load)
    training = _training_arguments(bundle.model, wanted.training)
    replicas = bundle.schema.replicas if wanted.replicas is None else wanted.replicas
    check_replica_range(replicas, wanted.max_replicas)
    max_replicas = max_replicas_of(engine, live) if wanted.max_replicas is None else wanted.max_replicas

    generation = Generation.new(engine.name, int(training["shards"]), "retrain", mark)
    with registered(engine, generation):
        engine.check_room(generation.shards, replicas, 0)
        old = View.of_live(engine)
        warn_of_replicas_set_by_hand(engine, old.generation, old.bundle.schema.replicas)
        with read_live_documents(engine, old) as documents:
            if documents is None:
                raise InputError(f"{engine.name!r} holds no documents to train on")
            corpus, originals, _ = documents
            schema = replace(schema_of_copy(engine, old, corpus), replicas=replicas)
            inputs = BuildInputs(corpus, list(wanted.bodies), None, None, getattr(engine, "cluster", None), None)
            log = inputs.log(wanted.log, wanted.log_indices, wanted.read) or _queries_kept_by(old.bundle.model)
            model = train(corpus, _with_kept_vectors(log, old.bundle.model), **training)
            if model.language != schema.language:
                overrides = stem_overrides(engine, corpus, model.language) if schema.has_own_analyzer else {}
                schema = replace(schema, language=model.language, stem_overrides=overrides)

            bodies = inputs.held_out_bodies() or orjson.loads(old.bundle.bodies)
            held_out = HeldOut(old.bundle.model, model, bodies, log)
            before = held_out.measure(engine)
            build(
                engine, corpus, model, schema, mark, bodies, originals,
                copy_of=old, generation=generation, max_replicas=max_replicas,
            )  # fmt: skip
    with not_counted_as_load(engine, generation):
        return held_out.comparison(before, before and held_out.measure(engine))


def _training_arguments(old: Model, given: Json) -> Json:
    if old.router.kind == "bert" and "method" not in given and not given.get("settings", Settings()).encoder:
        raise UsageError("the live model has BERT towers: give --encoder again, or --method to do without them")
    kept = {"shards": old.shards, "method": old.method, "seed": old.summary.get("seed", 0), "language": old.language}
    check_training(**kept | given)
    return kept | given


def _with_kept_vectors(log: QueryLog | None, old: Model) -> QueryLog | None:
    if not (old.vectors and len(old.vectors.logged_queries)) or (log and log.vectors):
        return log
    return replace(log or QueryLog([], [], 0, 0), vectors=old.vectors.logged_queries.tolist(), ranked_by="both")


def _queries_kept_by(old: Model) -> QueryLog | None:
    """A model keeps only the held-out queries of its log. They still calibrate `coverage` on real queries."""
    if not (queries := old.probes.get("logged")):
        return None
    if old.summary.get("link_coverage"):
        logger.warning(
            "the live model learned from a log, which is not stored: give --log, or the new one goes without"
        )
    return QueryLog([], list(queries), 0, 0, held_out=frozenset(queries))
