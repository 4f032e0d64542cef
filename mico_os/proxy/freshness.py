"""Whether a copy is fresh enough to answer.

The follower publishes how far it has got. A write that must be seen by the next search raises a *barrier* before its
caller is answered, and the source answers until the follower has passed it.
"""

import asyncio
import logging
import math
import re
import threading
import time
from collections.abc import MutableSequence
from typing import NamedTuple

from mico_os.errors import MicoError
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.generations.view import View, ViewCache
from mico_os.indexing.following.demand import Demand
from mico_os.indexing.following.lease import BEAT_SECONDS
from mico_os.indexing.following.log_filter import log_as
from mico_os.indexing.following.notes import CopyStatus, Notes, NotesReading
from mico_os.model import cost_model
from mico_os.proxy.http.target import Target
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.settings import ProxySettings

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.2  # between reads of the copy's status
# Other proxies raise barriers too. Beside them, a status is trusted only this long, and a write waits as long.
_TRUST_SECONDS = 3 * _POLL_SECONDS
# A proxy that joins others announces itself, and then lets the source answer for this long. So one whose last reading
# is younger, and showed no peer, knows that none is answering yet.
_NOTICE_SECONDS = 2 * _TRUST_SECONDS
_IDLE_POLL_SECONDS = 0.55  # well within that time
_PEER_SECONDS = 10 * BEAT_SECONDS  # without a sign of it, another proxy is taken to be gone
# Endpoints that change a search's results at once. So do `refresh`, and creating or deleting an index.
_VISIBLE_AT_ONCE = {"_refresh", "_flush", "_forcemerge", "_alias", "_aliases", "_rollover", "_restore"}
_VISIBLE_AT_ONCE |= {"_mapping", "_mappings", "_settings", "_block", "_close", "_open"}
_SINGLE_INDEX_WRITES = {"_refresh", "_doc", "_create", "_update", "_update_by_query", "_delete_by_query"}


class Fresh(NamedTuple):
    view: View
    copy_status: CopyStatus


class _Reading(NamedTuple):
    """What the last poll found."""

    notes: NotesReading
    read_at: float  # when the reading began
    equal_at: float  # the copy was equal to the source then, or later
    view: View | None
    has_peers: bool


def needs_barrier(method: str, target: Target, names: list[str]) -> bool:
    """Whether a request may change at once what a search of the index with these names finds."""
    parts = target.parts
    if method in ("GET", "HEAD", "OPTIONS"):
        # Asking after a task is how a caller learns that a change by query has ended.
        return parts[-1:] == ["_refresh"] or (parts[:1] == ["_tasks"] and len(parts) > 1)
    is_whole_index = len(parts) == 1 and (parts[0] == "_all" or not parts[0].startswith("_"))
    if _VISIBLE_AT_ONCE.isdisjoint(parts) and not is_whole_index and target.params.get("refresh", "false") == "false":
        return False
    is_elsewhere = len(parts) > 1 and names and parts[0] not in names and not re.search("^_|[*,<]", parts[0])
    return not (is_elsewhere and parts[1] in _SINGLE_INDEX_WRITES)


class Freshness:
    """For one index in one worker. `barriers[slot]` is a time, shared by all workers: no older reading is trusted."""

    def __init__(
        self,
        settings: ProxySettings,
        engine: OpenSearchEngine,
        barriers: MutableSequence[float],
        slot: int,
        demand: Demand,
    ) -> None:
        self._settings, self._barriers, self._slot, self._demand = settings, barriers, slot, demand
        self._notes, self._views = Notes(engine), ViewCache(engine, math.inf)
        self._reading = _Reading(NotesReading(CopyStatus(), None, -1, -1), -math.inf, -math.inf, None, False)
        self._peer_seen_at, self._has_announced = -math.inf, False
        self._raising: asyncio.Task[None] | None = None
        self._next_raising: asyncio.Task[None] | None = None
        self.is_reachable = False

    @property
    def copy_status(self) -> CopyStatus:
        return self._reading.notes.copy_status

    @property
    def view(self) -> View | None:
        return self._reading.view

    @property
    def lag(self) -> float | None:
        """The copy is at most this many seconds behind its source."""
        lag = time.monotonic() - self._reading.equal_at
        return None if self.copy_status.obstacle or lag > 1e8 else lag

    def fresh(self) -> Fresh:
        (copy_status, _, barrier, _), read_at, equal_at, view, has_peers = self._reading
        now = time.monotonic()
        if copy_status.obstacle:
            raise Declined(copy_status.obstacle)
        if view is None or now - equal_at > self._settings.max_lag or (has_peers and now - read_at > _TRUST_SECONDS):
            raise Declined("lag")
        if copy_status.barrier < barrier or read_at < self._barriers[self._slot]:
            raise Declined("recent write")
        return Fresh(view, copy_status)

    def watch(self, stop: threading.Event) -> None:
        """Polls the copy's status. It runs on a thread of its own, since loading a model takes a while."""
        log_as(self._settings.names[self._slot])
        while not stop.is_set():
            try:
                self._poll()
            except (MicoError, OSError) as error:
                log.debug("the copy's status could not be read: %s", error)
                self.is_reachable = getattr(error, "kind", "") not in ("connection", "timeout", "tls")
            self._demand.add_cost(cost_model.POLL)
            is_idle = not (self._demand.is_needed or self._reading.has_peers or self.copy_status.obstacle)
            stop.wait(min(_IDLE_POLL_SECONDS, self._demand.idle_pause / 3) if is_idle else _POLL_SECONDS)

    def _poll(self) -> None:
        before, read_at = self._reading, time.monotonic()
        notes = self._notes.read()
        self.is_reachable, copy_status, view = True, notes.copy_status, before.view
        has_other_follower = copy_status.owner not in (None, self._settings.identity)
        if has_other_follower and not self._has_announced:
            self._notes.stand_by()
            self._distrust_for(_NOTICE_SECONDS)
            self._has_announced = True
        if notes.standby != before.notes.standby or has_other_follower:
            self._peer_seen_at = read_at
        # A note that the last reading did not show was written after that reading began.
        equal_at = before.equal_at if notes.token == before.notes.token else before.read_at - copy_status.lag
        if copy_status.obstacle is None and not _is_up_to_date(view, copy_status):
            view = self._views.renew()
        has_peers = read_at < self._peer_seen_at + _PEER_SECONDS
        self._reading = _Reading(
            notes, read_at, equal_at, view if _is_up_to_date(view, copy_status) else None, has_peers
        )

    async def raise_barrier(self) -> None:
        """Writes that end together share one barrier, which is raised after the last of them has ended."""
        if self._next_raising is None:
            self._next_raising = asyncio.create_task(self._raise_after(self._raising))
        await asyncio.shield(self._next_raising)
        if self._reading.has_peers or time.monotonic() > self._reading.read_at + _NOTICE_SECONDS:
            await asyncio.sleep(_TRUST_SECONDS)

    async def _raise_after(self, earlier: "asyncio.Task[None] | None") -> None:
        if earlier:
            await earlier
        self._raising, self._next_raising, distrust_seconds = self._next_raising, None, 0.0
        try:
            await asyncio.to_thread(self._notes.raise_barrier)
        except MicoError:
            distrust_seconds = self._settings.max_lag  # by then the copy has the write, or lags
        self._distrust_for(distrust_seconds)

    def _distrust_for(self, seconds: float) -> None:
        self._barriers[self._slot] = max(self._barriers[self._slot], time.monotonic() + seconds)


def _is_up_to_date(view: View | None, copy_status: CopyStatus) -> bool:
    """Whether a view knows of every write that the follower had made."""
    if view is None or (view.bundle.schema.copied or {}).get("id") != copy_status.copy:
        return False
    return view.generation.id == copy_status.generation and view.journal.position >= copy_status.position
