"""`sync`: new statistics for the live documents, in place where that will do, and else in a copy."""

import contextlib
import logging
from typing import Any

import orjson

from mico_os.engines.auth import Auth
from mico_os.errors import EngineError
from mico_os.generations.connect import Folder, connect
from mico_os.generations.lifecycle import read_manifest, take_mark
from mico_os.generations.manifest import Mark
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View
from mico_os.indexing.build import build
from mico_os.indexing.replicas.plan import check_replica_range
from mico_os.indexing.replicas.scaling import scale_by_load
from mico_os.indexing.sources.live_documents import read_live_documents, schema_of_copy
from mico_os.indexing.status import Status, is_stale, read_status
from mico_os.indexing.sync_in_place import CopyNeeded, InPlaceSync
from mico_os.writes.shard_writer import ShardWriter

log = logging.getLogger(__name__)

_WORTH_A_COPY = 0.1  # the share of the documents that must have been written since the indices were created


def sync(
    name: str,
    *,
    copy: bool = False,
    max_replicas: int | None = None,
    url: str | None = None,
    engine: Any = None,
    data_dir: Folder | None = None,
    auth: Auth | None = None,
) -> Status:
    """Bring scores and routing up to date after live writes, and the replicas of hot shards with their load.

    The documents stay in their indices. They are copied into fresh ones only where scores would otherwise stay off, or
    if `copy` asks for it. `max_replicas` replaces that of the build, also for later syncs.
    """
    with contextlib.closing(connect(name, url, engine, data_dir, auth)) as target:
        sync_live_generation(target, copy, max_replicas=max_replicas)
        return read_status(target, read_manifest(target))


def sync_live_generation(
    engine: Engine, copy: bool = False, is_unattended: bool = False, max_replicas: int | None = None
) -> None:
    """A sync that nobody asked for does not copy every document for the sake of a few writes."""
    mark, view = take_mark(engine), View.of_live(engine)
    check_replica_range(view.bundle.schema.replicas, max_replicas)
    scale_by_load(engine, view.generation, max_replicas)  # first, since a copy starts with no searches counted
    if copy or is_stale(engine, view):
        writes = view.writes + (view.bundle.schema.copied or {}).get("writes", 0)
        _sync(engine, view, mark, copy, avoid_copy=is_unattended and writes < _WORTH_A_COPY * sum(view.bundle.sizes))
    else:
        log.info("nothing was written since the statistics were taken")


def _sync(engine: Engine, view: View, mark: Mark, copy: bool, avoid_copy: bool) -> None:
    ShardWriter(engine, view).note_gap()
    in_place = None if copy else InPlaceSync(engine, view, mark, is_tolerant=avoid_copy)
    with read_live_documents(engine, view) as documents:
        if documents is None:
            log.info("no documents are left to take statistics from")
            return
        corpus, originals, shards = documents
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
        schema, bodies = schema_of_copy(engine, view, corpus), orjson.loads(view.bundle.bodies)
        build(engine, corpus, view.bundle.model, schema, mark, bodies, originals, copy_of=view)
