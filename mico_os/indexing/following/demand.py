"""What a proxy's workers tell its follower of one copy, through shared memory, and what following has cost.

A copy that nobody searches need not be followed closely, and one that saves nothing need not be synced.
"""

import time
from collections.abc import MutableSequence

IDLE_AFTER_SECONDS = 10
_USEFUL_SECONDS = 600  # searches may come in bursts, and a sync should not have to meet one
_NEEDED_AT, _USEFUL_AT, _COST = range(3)


class Demand:
    VALUES = 3  # for each copy

    def __init__(self, values: MutableSequence[float], slot: int, max_lag: float, is_always_useful: bool) -> None:
        self._values, self._first, self._is_always_useful = values, self.VALUES * slot, is_always_useful
        # Half of the allowed lag, so that even the first search after a rest finds the copy fresh enough.
        self.idle_pause = min(max_lag / 2, 2.5)

    def note_needed(self) -> None:
        """The shards answer a search, or would if the copy were fresher."""
        self._values[self._first + _NEEDED_AT] = time.monotonic()

    def note_useful(self) -> None:
        """A search's hits are cheaper on the shards. With fresh statistics, its total may be too."""
        self._values[self._first + _USEFUL_AT] = time.monotonic()

    @property
    def is_needed(self) -> bool:
        return self._is_recent(_NEEDED_AT, IDLE_AFTER_SECONDS)

    @property
    def is_useful(self) -> bool:
        return self._is_always_useful or self._is_recent(_USEFUL_AT, _USEFUL_SECONDS)

    def _is_recent(self, which: int, seconds: float) -> bool:
        at = self._values[self._first + which]
        return at > 0 and time.monotonic() < at + seconds

    @property
    def cost(self) -> float:
        """Of following and syncing so far, by the cost model."""
        return self._values[self._first + _COST]

    def add_cost(self, price: float) -> None:
        """Processes that add at the same instant may lose one price, which an estimate can bear."""
        self._values[self._first + _COST] += price
