"""Which shards must count their matches, where the statistics' bounds do not already give a good enough total."""

import bisect
import itertools
import operator
from collections.abc import Sequence

from mico_os.search.query import Query

PAGER_SHARE = 0.9  # a total that was not asked to be exact is at least this share of the true one


class Totals:
    """For one search. `lower` and `upper` bound each shard's matches."""

    def __init__(self, query: Query, lower: Sequence[float], upper: Sequence[float]) -> None:
        self.lower, self.upper = lower, upper
        # To be exact is also to say whether the total is the limit, or more.
        self._share, self._limit = (
            (1.0, query.total_limit + 1) if query.exact_total else (PAGER_SHARE, query.total_limit)
        )
        self._is_wanted = query.total_limit > 0

    def are_proven(self, at_least: float, at_most: float) -> bool:
        return not self._is_wanted or at_least >= self._share * min(at_most, self._limit)

    def bounds_of(self, shards: Sequence[int]) -> tuple[float, float]:
        return sum(map(self.lower.__getitem__, shards)), sum(map(self.upper.__getitem__, shards))

    def shards_to_count(self, uncounted: Sequence[int], *counted: float) -> list[list[int]]:
        """The fewest of the `uncounted` shards, for each number of matches that the other shards may report."""
        at_least, at_most = self.bounds_of(uncounted)
        if self.are_proven(min(counted) + at_least, min(counted) + at_most):
            return [[] for _ in counted]
        # The narrowest gaps stay uncounted for as long as all that they may hide is within the tolerance.
        gaps = list(map(operator.sub, self.upper, self.lower))
        by_gap = sorted(uncounted, key=gaps.__getitem__)
        hidden = list(itertools.accumulate(map(gaps.__getitem__, by_gap)))

        def beyond_tolerance(known: float) -> list[int]:
            return by_gap[bisect.bisect(hidden, False, key=lambda each: not self.are_proven(known, known + each)) :]

        return [beyond_tolerance(each + at_least) for each in counted]
