"""Chooses the one proxy that follows.

It is whoever keeps rewriting the follower's note. Two that both believe so for a moment do no harm: each checks the
ids that the other has written. No clock is compared with another machine's.
"""

import contextlib
import logging
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mico_os.engines.opensearch.faults import Fault
from mico_os.errors import MicoError
from mico_os.generations.manifest import Manifest
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.indexing.following.log_filter import log_as
from mico_os.indexing.following.notes import CopyStatus, Notes
from mico_os.records import Json

log = logging.getLogger(__name__)

BEAT_SECONDS = 1.0
_EXPIRY_SECONDS = 4 * BEAT_SECONDS  # of silence, after which another proxy takes over


class Lease:
    def __init__(self, engine: OpenSearchEngine, owner: str, source_exists: Callable[[], bool]) -> None:
        self._engine, self._owner, self._source_exists = engine, owner, source_exists
        self.notes = Notes(engine)
        self.copy_status = CopyStatus()
        self._lock = threading.RLock()
        self._token: Json | None = None  # while it is held
        self._equal_at = self._published = self._next_step = -float("inf")
        self._seen: tuple[Json | None, float] = (None, 0.0)  # the token of the other proxy's note, and since when

    @property
    def is_held(self) -> bool:
        return self._token is not None

    def keep(self, stop: threading.Event) -> None:
        """Takes and renews the lease. It runs on its own thread, so that a long catch-up does not lose it."""
        log_as(self._engine.name)
        while not stop.is_set():
            try:
                with self._lock:
                    if not self.is_held:
                        self._try_to_take()
                    elif time.monotonic() > max(self._published, self._next_step) + BEAT_SECONDS / 2:
                        self.publish()
            except MicoError as error:
                log.warning("the follower's note cannot be written: %s", error)
            stop.wait(BEAT_SECONDS)
        with contextlib.suppress(MicoError):
            self.publish(owner=None)  # so that another need not wait

    def postpone_heartbeat(self, next_step: float) -> None:
        self._next_step = next_step

    def _try_to_take(self) -> None:
        copy_status, token, _, _ = self.notes.read()
        if token != self._seen[0]:
            self._seen = token, time.monotonic()
        if copy_status.owner not in (None, self._owner) and time.monotonic() < self._seen[1] + _EXPIRY_SECONDS:
            self.notes.stand_by()
            return
        if token is None and not self._source_exists():
            return
        if token is None and self._engine.store.read() is None:
            self._engine.store.write(Manifest(), None)
        self.copy_status = CopyStatus(self._owner, copy=copy_status.copy)
        self._token = self.notes.publish(self.copy_status, token)

    def publish(self, equal_at: float | None = None, **changes: Any) -> None:
        """`equal_at` is the last moment at which the copy is known to have been equal to the source."""
        with self._lock:
            if not self.is_held:
                return
            self._equal_at = equal_at or self._equal_at
            self._published = time.monotonic()
            self.copy_status = replace(self.copy_status, lag=min(self._published - self._equal_at, 1e9), **changes)
            try:
                token = self.notes.publish(self.copy_status, self._token)
                if token is None and (held := self.notes.read()).copy_status.owner == self._owner:
                    token = self.notes.publish(self.copy_status, held.token)  # an earlier answer was lost
            except Fault as fault:
                self._token = None if fault.status == 404 else self._token
                raise
            self._token = token
