"""What a search costs the engine in CPU: the one price list, for plans, the proxy's choices and `evaluate`.

Prices are milliseconds on the machine of docs/performance.md, which says how they were fitted. Only ratios are used.
"""

import math
from typing import NamedTuple

REQUEST = 0.35  # HTTP, and the coordination of one search
FURTHER_SEARCH = 0.15  # in the same request
_ORDINARY_VISIT = 0.052  # to one shard of an ordinary index
_VISIT = 0.08  # to one of ours, which is an index of its own
_BRANCH_LEAF = 0.004  # each of our shards reads every clause of every branch in its search
_RANKED_POSTING = 4e-5  # where the engine skips those that cannot reach the page
_SCORED_POSTING = 8.5e-5  # where it may skip none, because it counts
_FUNCTION_MATCH = 1.4e-4  # on top of that, for a score that a function changes
_COUNTED_POSTING = 5.5e-5
_FACET_MATCH, _FACET_VISIT = 5e-5, 0.02
_EXPANSION = 1.0  # of one fuzzy word in one field of one ordinary shard. We expand it once, outside the engine
_FETCHED_HIT = 0.02


class Work(NamedTuple):
    """What one search asks of the shards that it visits, all together."""

    shards: float
    postings: float  # of its terms. A posting is one document in one term's list
    matches: float
    hits: int = 0  # that it returns
    scored: bool = False
    counted_share: float = 1.0  # of the postings, which are read before any can be skipped
    has_function: bool = False
    facets: int = 0


def _reading(work: Work) -> float:
    posting = _COUNTED_POSTING
    if work.scored:
        unskipped = 1.0 if work.has_function or work.facets else work.counted_share
        posting = unskipped * _SCORED_POSTING + (1 - unskipped) * _RANKED_POSTING
    functions = _FUNCTION_MATCH * work.matches * (work.scored and work.has_function)
    return (
        posting * work.postings + functions + work.facets * (_FACET_MATCH * work.matches + _FACET_VISIT * work.shards)
    )


def on_shards(work: Work, branch_leaves: int = 0, parts: int = 1) -> float:
    """Without the `REQUEST`. `branch_leaves` are the clauses of one shard's branch, and `parts` the searches."""
    branches = _BRANCH_LEAF * branch_leaves * work.shards**2 / parts
    fetching = _FETCHED_HIT * min(work.hits * parts, work.matches)
    return FURTHER_SEARCH * parts + _VISIT * work.shards + branches + fetching + _reading(work)


def on_ordinary_index(work: Work, expansions: int = 0) -> float:
    """Without the `REQUEST`. `expansions` are the fuzzy words and the like, times their fields."""
    visits = (_ORDINARY_VISIT + _EXPANSION * expansions) * work.shards
    return FURTHER_SEARCH + visits + _FETCHED_HIT * min(work.hits, work.matches) + _reading(work)


def cheapest_parts(shards: int, branch_leaves: int, hits: int) -> int:
    """Into how many searches to split a scored one. Each part spares branches, but fetches a page of its own."""
    best = shards * math.sqrt(_BRANCH_LEAF * branch_leaves / (FURTHER_SEARCH + _FETCHED_HIT * hits))
    return max(min(round(best), shards), 1)
