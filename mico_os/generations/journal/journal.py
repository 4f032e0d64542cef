"""Reads and appends to the journal: the numbered list of a name's live writes, which puts them in one order.

Writers use it as a lock, builds to find the writes that they missed, and clients to learn of new terms. A batch of
writes has two entries (`entry.py`). Its *opening* claims its ids and a version before any shard is touched, and its
*closing* says which writes took effect. An entry is appended by creating the document for the next position, which
fails if another process came first. The loser reads the new entries, drafts its own again, and retries.

What it keeps true:

- Positions have no gaps, and each is taken once. So whoever appends an entry has seen every earlier one.
- Versions rise with positions, whatever the clocks say.
- A reader is given each entry once, in order.
- A journal that was restored or replaced is noticed at the next read, which checks the last entry that it knows.

`writes/__init__.py` has the protocol for writes that rests on this.
"""

import collections
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import replace

from mico_os.errors import ConflictError, EngineError, FormatError
from mico_os.generations.journal.entry import VERSION_STRIDE, Entry
from mico_os.generations.protocol import Store

_RECENT = 100  # entries kept in memory, for writes that are under way
_MAX_TRIES = 2000  # to take a position. Each that fails means that another writer got on


class Rewritten(EngineError):
    """The journal no longer holds what was read from it: it was restored, trimmed, or made anew."""


class ForkSafeLock:
    """One lock for each process, since a forked child must not inherit one that another thread held."""

    def __init__(self) -> None:
        self._locks: dict[int, threading.Lock] = {}

    def __call__(self) -> threading.Lock:
        return self._locks.setdefault(os.getpid(), threading.Lock())


class Journal:
    """Reads from the entry at `start`, if any. `take` gets each entry once, in order. Safe across threads."""

    def __init__(self, store: Store, start: int, take: Callable[[Entry], object] = lambda _: None) -> None:
        self._store, self._start, self._take = store, start, take
        self._absorbing, self._appending = ForkSafeLock(), ForkSafeLock()
        self._recent: collections.deque[Entry] = collections.deque(maxlen=_RECENT)
        self._last: Entry | None = None
        self.sealed = 0  # the position of the last seal
        self.open: dict[str, Entry] = {}  # the openings without a closing, by id. It is replaced, never changed

    @property
    def position(self) -> int:
        return self._last.position if self._last else max(self._start - 1, 0)

    def read(self, hurry: bool = False) -> "Journal":
        last = self._last
        entries = self._store.entries(last.position if last else max(self._start, 1), hurry)
        if last and next((entry.id for entry in entries), None) != last.id:
            raise Rewritten("the journal was restored or replaced meanwhile; try again")
        self._absorb(entries)
        if self.position < self._start:
            raise FormatError("entries of the journal are missing: drop the name, and index it again")
        return self

    def _absorb(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            with self._absorbing():
                if entry.position == self.position + 1:
                    self._take(entry)
                    entry = replace(entry, news=None)
                    if entry.kind == "open":
                        self.open = self.open | {entry.id: entry}
                    elif entry.kind == "seal":
                        self.sealed = entry.position
                    elif entry.closes in self.open:
                        self.open = {key: each for key, each in self.open.items() if key != entry.closes}
                    self._recent.append(entry)
                    self._last = entry

    def since(self, position: int, most: int | None = None) -> list[Entry]:
        """The entries after a position, as far as they have been read."""
        with self._absorbing():
            recent, behind = list(self._recent), max(self.position - position, 0)
        if behind <= len(recent):
            return recent[len(recent) - behind :][:most]
        wanted = min(behind, most or behind)
        if len(entries := list(itertools.islice(self._store.entries(position + 1), wanted))) < wanted:
            raise Rewritten("the journal was restored or trimmed meanwhile; try again")
        return entries

    def append(self, draft: Callable[[], Entry | None]) -> Entry | None:
        """Append what `draft` makes of the journal as it stands. It is asked again if another entry came first."""
        with self._appending():  # threads would only take positions from each other
            for _ in range(_MAX_TRIES):
                position, floor = self.position + 1, self._last.version if self._last else 0
                if (entry := draft()) is None:
                    return None
                now = time.time()
                # The clock lifts versions past those of entries that a restore has lost. Order never rests on it.
                version = max(int(now * 1e6), floor + VERSION_STRIDE, entry.version + VERSION_STRIDE)
                entry = replace(entry, position=position, time=now, version=version)
                if self._store.append(entry):
                    self._absorb([entry])
                    return entry
                # The entry that came first may be this one, if an answer was lost.
                if any(each.id == entry.id for each in self.read().since(position - 1)):
                    return entry
        raise ConflictError("other writers kept coming first; write in larger batches, or from fewer processes")
