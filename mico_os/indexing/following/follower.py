"""Keeps the copy of one index equal to its source, and tells all proxies when the copy may answer.

One proxy at a time follows a name (`lease.py`). It takes a step twice a second, or every few seconds while nothing
changes and nobody searches (`demand.py`):

1. The mirror copies the source's latest changes (`mirror.py`).
2. The source's mapping, aliases and settings are read. This comes second, so that no change was made under a mapping
   which the step has not seen.
3. From those it works out its state (`states.py`), asks for a build or a sync if one is due (`task_queue.py`), and
   publishes the state in its note (`notes.py`).

What it keeps true:

- It says UP_TO_DATE only when the copy holds all that the source could be searched for as the step began, except in
  the fields that it names as source-only. The note gives that moment, so a follower that stalls or dies shows as lag.
- It changes no document of the source, and no build that holds documents of its own.
- It creates nothing for a name that does not exist.
- The longer something fails, the less often it is tried.
"""

import contextlib
import logging
import sqlite3
import threading
import time
from pathlib import Path
from typing import Any, NamedTuple

from mico_os.errors import FormatError, InputError, MicoError, NotFoundError, RejectedError, ShardError
from mico_os.generations.journal.journal import Rewritten
from mico_os.generations.opensearch.disk_space import DiskFull
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.generations.view import View, ViewCache
from mico_os.indexing.following.demand import IDLE_AFTER_SECONDS, Demand
from mico_os.indexing.following.lease import Lease
from mico_os.indexing.following.log_filter import log_as
from mico_os.indexing.following.mapping_changes import added_fields, source_only_fields
from mico_os.indexing.following.mirror import BeyondRepair, Mirror
from mico_os.indexing.following.missing_index import is_missing, missing_index_warning, names_to_show
from mico_os.indexing.following.states import State
from mico_os.indexing.following.task_queue import TaskQueue, Tasks
from mico_os.indexing.following.tasks import SHORTFALL, rebuild, recorded_bodies, renew_statistics
from mico_os.indexing.replicas.scaling import scale_by_load
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.indexing.status import is_sync_due
from mico_os.model import cost_model
from mico_os.records import Json

log = logging.getLogger(__name__)

_POLL_SECONDS, _SLOWEST_POLL_SECONDS = 0.5, 8.0  # the pause doubles with each step in a row that fails
_WAKING_SECONDS = 0.1  # between looks at the workers' demand, which cost the cluster nothing
_MAX_UNSYNCED_WRITES = 200_000  # even for a copy that answers nothing, since each worker holds them in memory
_BROKEN_SECONDS = 60  # for which a shard of the copy may fail before the copy is built again
# A copy is trained again once it has doubled, or once enough bodies are recorded to train and calibrate on.
_ENOUGH_BODIES, _RECORDING_SECONDS, _COUNTING_SECONDS = 400, 900, 5
# New fields wait for a later build to take them in, all together: some minutes, and about ten times a build's length.
_NEW_FIELD_SECONDS, _NEW_FIELD_SECONDS_PER_DOCUMENT = 180, 0.002
_SCALING_SECONDS = 3600  # a new replica is a copy of its shard, so replicas should follow trends and not bursts


class CopySettings(NamedTuple):
    source: str  # an index or an alias
    where: Json  # the cluster, as `index` takes it
    shards: int | None
    recorded: Path  # the folder of recorded bodies
    max_replicas: int | None = None


class _Deposed(Exception):
    """Another proxy follows, or this one is stopping."""


class Follower:
    def __init__(
        self,
        engine: OpenSearchEngine,
        settings: CopySettings,
        owner: str,
        queue: TaskQueue,
        stop: threading.Event,
        demand: Demand,
    ) -> None:
        self._demand = demand
        self._engine, self._settings, self._stop = engine, settings, stop
        self._lease, self._tasks = Lease(engine, owner, self._source_exists), Tasks(queue, settings.source)
        self._views = ViewCache(engine, _POLL_SECONDS)
        self._mirror: Mirror | None = None
        self._state = State.STARTING
        self._source_uuids: list[str] = []
        self._condemned: str | None = None  # a copy that only a build can put right
        self._failing_since: float | None = None  # a shard of the copy
        self._new_fields_since: float | None = None
        self._is_training_due = False
        self._last_seen: object = None  # all that a step reads, and that changes when something happens
        self._changed_at = self._peer_seen_at = -float("inf")
        self._standby: int | None = None
        self._started = self._next_body_count = self._next_scaling = time.monotonic()

    def run(self) -> None:
        log_as(self._settings.source)
        heartbeat = threading.Thread(target=self._lease.keep, args=[self._stop])
        heartbeat.start()
        try:
            pause = _POLL_SECONDS
            while not self._stop.is_set():
                began = time.monotonic()
                pause = _POLL_SECONDS if self._try_step(began) else min(2 * pause, _SLOWEST_POLL_SECONDS)
                self._stop.wait(max(began + pause - time.monotonic(), 0))
                self._rest(began + self._demand.idle_pause)
        finally:
            self._stop.set()
            heartbeat.join()
            self._tasks.stop()
            self._close_mirror()

    @property
    def _has_peers(self) -> bool:
        """Their workers' searches are not seen here."""
        return time.monotonic() < self._peer_seen_at + IDLE_AFTER_SECONDS

    @property
    def _is_idle(self) -> bool:
        is_quiet = self._state is State.UP_TO_DATE and time.monotonic() > self._changed_at + IDLE_AFTER_SECONDS
        return (
            is_quiet and self._lease.is_held and not (self._demand.is_needed or self._has_peers or self._tasks.running)
        )

    def _rest(self, until: float) -> None:
        """While nothing changes and nobody searches. The note of the next step renews the lease in time."""
        while self._is_idle and (left := until - time.monotonic()) > 0:
            self._lease.postpone_heartbeat(until)
            if self._stop.wait(min(left, _WAKING_SECONDS)):
                return

    def _try_step(self, began: float) -> bool:
        """False means that it failed."""
        try:
            self._require_lease()
            self._step(began)
            return not (self._mirror and self._state in (State.FOLLOWING_FAILS, State.DISK_SPACE))
        except _Deposed:
            self._tasks.stop()
            self._close_mirror()
            return True
        except (MicoError, OSError, sqlite3.Error) as error:
            log.warning("%s", error)
            return False

    def _require_lease(self) -> None:
        if self._stop.is_set() or not self._lease.is_held:
            raise _Deposed

    def _source_exists(self) -> bool:
        if missing := is_missing(self._engine.cluster, self._settings.source):
            log.warning("%s", missing_index_warning(self._engine.cluster, self._settings.source))
        return not missing

    def _close_mirror(self) -> None:
        if self._mirror:
            self._mirror.close()
        self._mirror = self._failing_since = self._new_fields_since = None

    def _enter(self, state: State, equal_at: float | None = None, **facts: Any) -> None:
        if state is State.UP_TO_DATE and self._lease.copy_status.obstacle:
            log.info("the copy is equal to its source")
        self._state = state
        facts.setdefault("existing_indices", [])
        self._lease.publish(equal_at, obstacle=state.obstacle, task=self._tasks.running, **facts)

    def _stand_back(self, state: State, why: object, **facts: Any) -> None:
        log.warning("%s", why)
        self._close_mirror()
        self._enter(state, **facts)

    def _step(self, began: float) -> None:
        _, _, barrier, standby = self._lease.notes.read()
        if self._standby not in (None, standby):
            self._peer_seen_at = began
        self._standby = standby
        failure = self._copy_changes()
        if (source := self._read_source()) is None:
            return None
        facts: Json = {"index": source.indices[0], "shards": source.shards, "window": source.window}
        facts["names"] = source.names
        view = None
        with contextlib.suppress(NotFoundError, FormatError):
            view = self._views.renew()
        if view and self._holds_own_documents(view):
            name = self._engine.name
            why = f"{name!r} holds documents of its own; `mico-os drop {name}` frees it"
            return self._stand_back(State.NAME_IN_USE, why)
        added = added_fields(view.bundle.schema, source) if view else None
        if view is None or added is None or self._is_condemned(view, source, failure):
            self._close_mirror()
            return self._enter(self._build_now(source), **facts)
        copy, mirror = (view.bundle.schema.copied or {})["id"], self._mirror
        if mirror is None or not mirror.is_for(copy, source):
            self._close_mirror()
            self._enter(State.CATCHING_UP, copy=copy, **facts)
            self._mirror = Mirror(
                self._engine, self._views, source, copy, self._require_lease, lambda: self._enter(State.CATCHING_UP)
            )
            return None
        if failure:
            log.warning("%s", failure)
            return self._enter(State.DISK_SPACE if isinstance(failure, DiskFull) else State.FOLLOWING_FAILS, **facts)
        seen = barrier, source.state, source.names, view.generation.id, view.journal.position
        if seen != self._last_seen:
            self._last_seen, self._changed_at = seen, began
        copying = cost_model.COPIED_DOCUMENT * mirror.take_written()
        self._demand.add_cost(cost_model.following_step(source.shards) + copying)
        self._maintain(view, mirror.documents, has_new_fields=bool(added))
        facts |= {"generation": view.generation.id, "position": view.journal.position, "documents": mirror.documents}
        facts["source_only_fields"] = source_only_fields(view.bundle.schema, source, added)
        return self._enter(State.UP_TO_DATE, began, barrier=barrier, copy=copy, **facts)

    def _copy_changes(self) -> Exception | None:
        """Returns a failure, which may only mean that the source or the copy has been replaced."""
        try:
            if self._mirror:
                self._mirror.catch_up(is_idle=self._is_idle)
        except (MicoError, sqlite3.Error) as error:
            if isinstance(error, Rewritten | FormatError | sqlite3.Error):
                self._close_mirror()
            return error
        return None

    def _read_source(self) -> SourceIndex | None:
        """None where it cannot be copied, which is then published."""
        cluster, name = self._engine.cluster, self._settings.source
        try:
            source = SourceIndex(cluster, name)
        except NotFoundError:
            why, names = missing_index_warning(cluster, name), names_to_show(cluster, name)
            self._stand_back(State.NO_SUCH_INDEX, why, existing_indices=names)
            return None
        except InputError as error:
            self._stand_back(State.CANNOT_BE_COPIED, error)
            return None
        if source.obstacle:
            self._stand_back(source.obstacle, f"the source answers every search: {source.obstacle}")
            return None
        if source.uuids != self._source_uuids:
            self._source_uuids = source.uuids
            self._tasks.start_over()
        return source

    def _holds_own_documents(self, view: View) -> bool:
        """Built from files, or written to by a client before any proxy followed it. Following would undo that."""
        return not view.bundle.schema.source_names or (view.writes > 0 and self._lease.copy_status.copy is None)

    def _is_condemned(self, view: View, source: SourceIndex, failure: Exception | None) -> bool:
        copied, now = view.bundle.schema.copied or {}, time.monotonic()
        self._failing_since = (self._failing_since or now) if isinstance(failure, ShardError) else None
        is_broken = now > (self._failing_since or now) + _BROKEN_SECONDS
        # Under an unchanged mapping, a new build would reject the same document.
        lacks_field = isinstance(failure, RejectedError) and copied["state"] != source.state
        if self._mirror and (is_broken or lacks_field or isinstance(failure, BeyondRepair)):
            log.warning("the copy is built again, since: %s", failure)
            self._condemned = self._mirror.copy
        return bool(copied["id"] == self._condemned)

    def _build_now(self, source: SourceIndex) -> State:
        if not self._tasks.running:
            if not (documents := source.count()):
                return State.EMPTY_INDEX
            self._lease.publish(documents=documents)
            if doubt := cost_model.doubt_of_gain(documents, source.shards):
                log.warning("no gain is expected on plain searches, since %s. The copy is built all the same", doubt)
            self._request_build(documents, urgent=True)
        if not self._tasks.builds.failures:
            return State.BUILDING
        return State.DISK_SPACE if self._tasks.builds.lacked_disk else State.BUILD_FAILS

    def _request_build(self, documents: int, urgent: bool = False) -> None:
        source, where, shards, recorded, max_replicas = self._settings
        arguments = self._engine.name, source, where, shards and min(shards, documents), recorded, max_replicas
        self._tasks.request("build", rebuild, *arguments, urgent=urgent)
        self._is_training_due &= not self._tasks.running

    def _maintain(self, view: View, documents: int, has_new_fields: bool) -> None:
        """Asks for the builds and syncs during which the copy goes on answering."""
        now = time.monotonic()
        self._new_fields_since = (self._new_fields_since or now) if has_new_fields else None
        if self._tasks.running or not documents:
            return
        self._scale_replicas(view, now)
        wanted, copied = self._settings.shards, view.bundle.schema.copied or {}
        resized = wanted is not None and wanted != view.generation.shards and documents >= wanted
        new_fields_wait = max(_NEW_FIELD_SECONDS, _NEW_FIELD_SECONDS_PER_DOCUMENT * documents)
        is_useful = self._demand.is_useful or self._has_peers
        self._is_training_due = self._is_training_due or (is_useful and self._has_bodies_to_learn(view))
        if self._is_training_due or (resized and copied["documents"] >= (wanted or 0)):
            self._request_build(documents, urgent=True)
        elif resized or documents > 2 * copied["documents"] or now > (self._new_fields_since or now) + new_fields_wait:
            self._request_build(documents)
        # Also while a build rests or keeps failing.
        is_due = (is_useful or view.writes > _MAX_UNSYNCED_WRITES) and is_sync_due(self._engine, view)
        if is_due or view.has_gap or view.unlogged_version:
            self._tasks.request("sync", renew_statistics, self._engine.name, self._settings.where)
            self._demand.add_cost(cost_model.SYNCED_DOCUMENT * documents if self._tasks.running == "sync" else 0)

    def _scale_replicas(self, view: View, now: float) -> None:
        """Also without a sync, which the copy of a source that nobody writes to never gets."""
        if self._settings.max_replicas is not None and now >= self._next_scaling:
            self._next_scaling = now + _SCALING_SECONDS
            scale_by_load(self._engine, view.generation, self._settings.max_replicas)

    def _has_bodies_to_learn(self, view: View) -> bool:
        folder, now = self._settings.recorded, time.monotonic()
        is_uncalibrated = view.bundle.bodies == b"[]" and now > self._started + _RECORDING_SECONDS
        if now < self._next_body_count or not (is_uncalibrated or (folder / SHORTFALL).exists()):
            return False
        self._next_body_count = now + _COUNTING_SECONDS
        if len(recorded_bodies(folder)) < _ENOUGH_BODIES:
            return False
        self._next_body_count = now + _RECORDING_SECONDS
        (folder / SHORTFALL).unlink(missing_ok=True)
        return True
