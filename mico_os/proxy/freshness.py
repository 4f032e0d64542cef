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
from mico_os.indexing.following.lease import BEAT_SECONDS
from mico_os.indexing.following.notes import CopyStatus, Notes, Read
from mico_os.proxy.exchange import Exchange
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.settings import ProxySettings

log = logging.getLogger(__name__)

_READ_SECONDS = 0.2
# Beside other proxies, a reading of the notes is trusted this long, and a barrier is waited out for as long.
_TRUST_SECONDS = 3 * _READ_SECONDS
_PEER_SECONDS = 10 * BEAT_SECONDS  # without a sign of it, another proxy is taken to be gone
# What changes a search's answer at once, besides any request with `refresh` and the making or deleting of an index.
_AT_ONCE = {"_refresh", "_flush", "_forcemerge", "_alias", "_aliases", "_rollover", "_restore"}
_AT_ONCE |= {"_mapping", "_mappings", "_settings", "_block", "_close", "_open"}
_WITHIN_ONE_INDEX = {"_refresh", "_doc", "_create", "_update", "_update_by_query", "_delete_by_query"}


class Fresh(NamedTuple):
    view: View
    copy_status: CopyStatus


class _Seen(NamedTuple):
    notes: Read
    read_at: float  # when the reading began
    equal_at: float  # the copy was equal to the source then, or later
    view: View | None
    has_peers: bool


def must_be_seen(exchange: Exchange, names: list[str]) -> bool:
    """Whether a request may change at once what a search of the index with these names finds."""
    parts = exchange.parts
    if exchange.method in ("GET", "HEAD", "OPTIONS"):
        # Asking after a task is how a caller learns that a change by query has ended.
        return parts[-1:] == ["_refresh"] or (parts[:1] == ["_tasks"] and len(parts) > 1)
    is_whole_index = len(parts) == 1 and (parts[0] == "_all" or not parts[0].startswith("_"))
    if _AT_ONCE.isdisjoint(parts) and not is_whole_index and exchange.params.get("refresh", "false") == "false":
        return False
    is_elsewhere = len(parts) > 1 and names and parts[0] not in names and not re.search("^_|[*,<]", parts[0])
    return not (is_elsewhere and parts[1] in _WITHIN_ONE_INDEX)


class Freshness:
    """For one name in one worker. `barriers[slot]` is shared by all workers: no reading from before it is trusted."""

    def __init__(
        self, settings: ProxySettings, engine: OpenSearchEngine, barriers: MutableSequence[float], slot: int
    ) -> None:
        self._settings, self._barriers, self._slot = settings, barriers, slot
        self._notes, self._views = Notes(engine), ViewCache(engine, math.inf)
        self._seen = _Seen(Read(CopyStatus(), None, -1, -1), -math.inf, -math.inf, None, False)
        self._peer_seen_at = -math.inf
        self._raising: asyncio.Task[None] | None = None
        self._next_raising: asyncio.Task[None] | None = None
        self.is_reachable = False

    @property
    def copy_status(self) -> CopyStatus:
        return self._seen.notes.copy_status

    @property
    def view(self) -> View | None:
        return self._seen.view

    @property
    def lag(self) -> float | None:
        """The copy is at most this many seconds behind its source."""
        lag = time.monotonic() - self._seen.equal_at
        return None if self.copy_status.obstacle or lag > 1e8 else lag

    def fresh(self) -> Fresh:
        (copy_status, _, barrier, _), read_at, equal_at, view, has_peers = self._seen
        now = time.monotonic()
        if copy_status.obstacle:
            raise Declined(copy_status.obstacle)
        if view is None or now - equal_at > self._settings.max_lag or (has_peers and now - read_at > _TRUST_SECONDS):
            raise Declined("lag")
        if copy_status.barrier < barrier or read_at < self._barriers[self._slot]:
            raise Declined("recent write")
        return Fresh(view, copy_status)

    def watch(self, stop: threading.Event) -> None:
        """On a thread of its own, since loading a model takes a while."""
        while not stop.is_set():
            try:
                self._look()
            except (MicoError, OSError) as error:
                log.debug("the copy's standing could not be read: %s", error)
                self.is_reachable = getattr(error, "kind", "") not in ("connection", "timeout", "tls")
            stop.wait(_READ_SECONDS)

    def _look(self) -> None:
        before, read_at = self._seen, time.monotonic()
        notes = self._notes.read()
        self.is_reachable, copy_status, view = True, notes.copy_status, before.view
        if notes.standby != before.notes.standby or copy_status.owner not in (None, self._settings.identity):
            self._peer_seen_at = read_at
        # A note that the last reading did not show was written after that reading began.
        equal_at = before.equal_at if notes.token == before.notes.token else before.read_at - copy_status.lag
        if copy_status.obstacle is None and not _holds(view, copy_status):
            view = self._views.renew()
        has_peers = read_at < self._peer_seen_at + _PEER_SECONDS
        self._seen = _Seen(notes, read_at, equal_at, view if _holds(view, copy_status) else None, has_peers)

    async def raise_barrier(self) -> None:
        """Writes that end together share one. It must begin after the last of them has ended."""
        if self._next_raising is None:
            self._next_raising = asyncio.create_task(self._raise_after(self._raising))
        await asyncio.shield(self._next_raising)
        if self._seen.has_peers:
            await asyncio.sleep(_TRUST_SECONDS)

    async def _raise_after(self, earlier: "asyncio.Task[None] | None") -> None:
        if earlier:
            await earlier
        self._raising, self._next_raising, distrusted = self._next_raising, None, 0.0
        try:
            await asyncio.to_thread(self._notes.raise_barrier)
        except MicoError:
            distrusted = self._settings.max_lag  # by then the copy has the write, or lags
        self._barriers[self._slot] = max(self._barriers[self._slot], time.monotonic() + distrusted)


def _holds(view: View | None, copy_status: CopyStatus) -> bool:
    """Whether a view knows of every write that the follower had made."""
    if view is None or (view.bundle.schema.copied or {}).get("id") != copy_status.copy:
        return False
    return view.generation.id == copy_status.generation and view.journal.position >= copy_status.position
