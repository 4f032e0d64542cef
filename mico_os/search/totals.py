"""Which shards must count their matches, where the statistics' bounds do not already give a good enough total."""

from collections.abc import Sequence

from mico_os.scoring.match_bounds import Bounds
from mico_os.search.query import Query

PAGER_SHARE = 0.9  # a total that was not asked to be exact is at least this share of the true one


def shards_to_count(query: Query, bounds: Bounds, uncounted: Sequence[int], counted: float) -> list[int]:
    """The fewest of the `uncounted` shards. The others give their lower bounds.

    `counted` is the number of matches that the rest of the shards are sure to report.
    """
    # To be exact is also to say whether the total is the limit or more.
    share, limit = (1.0, query.total_limit + 1) if query.exact_total else (PAGER_SHARE, query.total_limit)
    lower, upper = bounds.lower.tolist(), bounds.upper.tolist()
    known = counted + sum([lower[shard] for shard in uncounted])
    if known >= limit or not query.total_limit:
        return []
    # The narrowest gaps stay uncounted for as long as all that they may hide is within the tolerance.
    by_gap, hidden = sorted([(upper[shard] - lower[shard], shard) for shard in uncounted]), 0.0
    for at, (gap, _) in enumerate(by_gap):
        hidden += gap
        if known < share * min(known + hidden, limit):
            return [shard for _, shard in by_gap[at:]]
    return []
