"""Looks after the copy of one index: builds it, keeps it equal to its source, and says when it may answer."""

import contextlib
import logging
import sqlite3
import threading
import time
from pathlib import Path
from typing import NamedTuple

from mico_os.errors import FormatError, InputError, MicoError, NotFoundError, ShardError
from mico_os.generations.journal.journal import Rewritten
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.generations.view import View, ViewCache
from mico_os.indexing.following.lease import Lease
from mico_os.indexing.following.mirror import Mirror
from mico_os.indexing.following.tasks import SHORTFALL, Start, Tasks, rebuild, recorded_bodies, renew_statistics
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.indexing.status import is_sync_due
from mico_os.records import Json

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.5
_BROKEN_SECONDS = 60  # for which a shard of the copy may fail before the copy is built again
# A copy is trained again once it has doubled, or once enough bodies are recorded to train and calibrate on.
_ENOUGH_BODIES, _RECORDING_SECONDS, _COUNTING_SECONDS = 400, 900, 5


class Copying(NamedTuple):
    source: str  # an index or an alias
    where: Json  # the cluster, as `index` takes it
    shards: int | None
    recorded: Path  # the folder of recorded bodies


class _Deposed(Exception):
    pass


class Follower:
    def __init__(
        self, engine: OpenSearchEngine, copying: Copying, owner: str, start: Start, stop: threading.Event
    ) -> None:
        self._engine, self._copying, self._start, self._stop = engine, copying, start, stop
        self._lease, self._tasks = Lease(engine, owner), Tasks(start)
        self._views = ViewCache(engine, _POLL_SECONDS)
        self._mirror: Mirror | None = None
        self._state = self._trouble = ""
        self._broken_since: dict[str, float] = {}  # by generation
        self._started = self._next_learning = time.monotonic()

    def run(self) -> None:
        keeping = threading.Thread(target=self._lease.keep, args=[self._stop])
        keeping.start()
        try:
            while not self._stop.is_set():
                began = time.monotonic()
                try:
                    self._go_on()
                    self._step(began)
                except _Deposed:
                    self._tasks.stop()
                    self._close_mirror()
                except (MicoError, OSError, sqlite3.Error) as error:
                    self._warn(error)
                self._stop.wait(max(began + _POLL_SECONDS - time.monotonic(), 0))
        finally:
            self._stop.set()
            keeping.join()
            self._tasks.stop()
            self._close_mirror()

    def _go_on(self) -> None:
        if self._stop.is_set() or not self._lease.is_held:
            raise _Deposed

    def _warn(self, error: object) -> None:
        if str(error) != self._trouble:
            log.warning("%s: %s", self._copying.source, error)
        self._trouble = str(error)

    def _close_mirror(self) -> None:
        if self._mirror:
            self._mirror.close()
        self._mirror = None

    def _step(self, began: float) -> None:
        """The source is described after its changes are copied, so no change is under a mapping that is not seen."""
        barrier, failure = self._lease.notes.read().barrier, None
        try:
            if mirror := self._mirror:
                mirror.catch_up()
        except (MicoError, sqlite3.Error) as error:
            failure = error
            if isinstance(error, Rewritten | FormatError | sqlite3.Error):
                self._close_mirror()
        try:
            source = SourceIndex(self._engine.cluster, self._copying.source)
        except (InputError, NotFoundError) as error:
            return self._stand_back("no such index" if isinstance(error, NotFoundError) else "cannot be copied", error)
        if source.obstacle:
            return self._stand_back(source.obstacle, f"the source answers every search: {source.obstacle}")
        if source.state != self._state:
            self._state = source.state
            if self._lease.copy_status.index not in ("", source.indices[0]) or self._tasks.failures:
                self._tasks.stop()  # it is copying an index that is no longer wanted
                self._tasks = Tasks(self._start)
        facts: Json = {
            "index": source.indices[0],
            "shards": source.shards,
            "window": source.window,
            "names": source.names,
        }
        view = None
        with contextlib.suppress(NotFoundError, FormatError):
            view = self._views.renew()
        copied = (view and view.bundle.schema.copied) or {}
        if view and self._is_anothers(view):
            name = self._engine.name
            return self._stand_back(
                "name in use", f"{name!r} holds documents of its own; `mico-os drop {name}` frees it"
            )
        if view is None or copied.get("state") != source.state or self._is_beyond_repair(view, failure):
            self._close_mirror()
            return self._lease.publish(obstacle=self._build_first(source), task=self._tasks.running, **facts)
        if mirror is None or (mirror.copy, mirror.source_state) != (copied["id"], source.state):
            self._close_mirror()
            self._lease.publish(obstacle="catching up", copy=copied["id"], task=self._tasks.running, **facts)
            self._mirror = Mirror(self._engine, self._views, source, copied["id"], self._go_on)
            return None
        if failure:
            self._warn(failure)
            return self._lease.publish(obstacle="following fails", task=self._tasks.running, **facts)
        if self._lease.copy_status.obstacle:
            log.info("%s: the copy is equal to its source", self._copying.source)
        self._trouble = ""
        self._maintain(view, mirror.documents)
        facts |= {"generation": view.generation.id, "position": view.journal.position, "documents": mirror.documents}
        return self._lease.publish(began, obstacle=None, barrier=barrier, task=self._tasks.running, **facts)

    def _stand_back(self, obstacle: str, why: object) -> None:
        self._warn(why)
        self._close_mirror()
        self._lease.publish(obstacle=obstacle, task=self._tasks.running)

    def _is_anothers(self, view: View) -> bool:
        """Built from files, or written to by a client before any proxy followed it. Following would undo that."""
        return not view.bundle.schema.source_names or (view.writes > 0 and self._lease.copy_status.copy is None)

    def _is_beyond_repair(self, view: View, failure: Exception | None) -> bool:
        """Whether a shard of the copy has been failing for long."""
        generation, now = view.generation, time.monotonic()
        if isinstance(failure, ShardError) or generation.prefix in str(failure):
            self._broken_since.setdefault(generation.id, now)
        elif self._mirror:
            self._broken_since.clear()
        return now > self._broken_since.get(generation.id, now) + _BROKEN_SECONDS

    def _build_first(self, source: SourceIndex) -> str:
        """Returns why the source answers meanwhile."""
        if not self._tasks.running:
            if not (documents := source.count()):
                return "empty index"
            self._build(documents, urgent=True)
        return "build fails" if self._tasks.failures else "building"

    def _build(self, documents: int, urgent: bool = False) -> None:
        source, where, shards, recorded = self._copying
        arguments = self._engine.name, source, where, shards and min(shards, documents), recorded
        self._tasks.begin("build", rebuild, *arguments, urgent=urgent)

    def _maintain(self, view: View, documents: int) -> None:
        if self._tasks.running or not documents:
            return
        wanted, copied = self._copying.shards, view.bundle.schema.copied or {}
        resized = wanted is not None and wanted != view.generation.shards and documents >= wanted
        if self._has_bodies_to_learn(view) or (resized and copied["documents"] >= (wanted or 0)):
            self._build(documents, urgent=True)
        elif resized or documents > 2 * copied["documents"]:
            self._build(documents)
        elif is_sync_due(self._engine, view) or view.has_gap or view.unlogged_version:
            self._tasks.begin("sync", renew_statistics, self._engine.name, self._copying.where)

    def _has_bodies_to_learn(self, view: View) -> bool:
        folder, now = self._copying.recorded, time.monotonic()
        is_uncalibrated = view.bundle.bodies == b"[]" and now > self._started + _RECORDING_SECONDS
        if now < self._next_learning or not (is_uncalibrated or (folder / SHORTFALL).exists()):
            return False
        self._next_learning = now + _COUNTING_SECONDS
        if len(recorded_bodies(folder)) < _ENOUGH_BODIES:
            return False
        self._next_learning = now + _RECORDING_SECONDS
        (folder / SHORTFALL).unlink(missing_ok=True)
        return True
