"""What a search costs the engine in CPU: the one price list, for plans, the proxy's choices and `evaluate`.

Prices are about milliseconds, but only their ratios are used. `benchmarks/prices.py` fits them.
"""

import functools
import math
import operator
from typing import NamedTuple


class Units(NamedTuple):
    """What a search is made of. `PRICES` has the price of one of each."""

    requests: float = 0  # over HTTP
    searches: float = 0  # to coordinate. One request may hold several
    visits: float = 0  # to one of our shards, each of which is an index
    ordinary_visits: float = 0
    branch_leaves: float = 0  # each of our shards reads every clause of every branch in its search
    term_lookups: float = 0  # of one term in one of our shards
    ordinary_term_lookups: float = 0  # dearer: such a shard has several segments, and is spared no term that it lacks
    ranked_postings: float = 0  # where the engine skips those that cannot reach the page
    scored_postings: float = 0  # where it may skip none
    counted_postings: float = 0  # without scores
    function_matches: float = 0  # whose score a function changes
    facet_visits: float = 0
    facet_matches: float = 0
    expansions: float = 0  # of one fuzzy word in one field of an ordinary shard. We expand it once, outside the engine
    fetched_hits: float = 0
    graph_steps: float = 0  # of a search for neighbours, as `_graph_steps` counts them
    compared_numbers: float = 0  # of the vectors that a script scores
    rescored_hits: float = 0

    @property
    def price(self) -> float:
        return float(sum(map(operator.mul, self, PRICES)))


PRICES = Units(
    requests=0.36, searches=0.25, visits=0.12, ordinary_visits=0.075, branch_leaves=0.001, term_lookups=0.00015,
    ordinary_term_lookups=0.015, ranked_postings=2.2e-5, scored_postings=6.2e-5, counted_postings=2.5e-5,
    function_matches=5.3e-5, facet_visits=0.06, facet_matches=5.6e-5, expansions=0.93, fetched_hits=0.03,
    graph_steps=0.0045, compared_numbers=4e-7, rescored_hits=1e-3,  # these three are estimates
)  # fmt: skip
REQUEST = PRICES.requests
# Prices are fitted on searches that follow each other at once. One that finds the node at rest costs about 1 more,
# whichever side answers it. That decides no choice, but it shrinks the saving on live traffic, where about half do.
WAKING = 0.5
ANALYSIS = 0.25  # a request for a text's tokens
# Estimates for the proxy's own requests, which run too seldom for the JVM to compile them well.
POLL = 1.0
_FOLLOWING_STEP, _FOLLOWING_STEP_SHARD = 8.0, 0.05
COPIED_DOCUMENT, SYNCED_DOCUMENT = 1.0, 0.15

_USUAL_DIMENSIONS = 384  # at which half of a step in a graph goes to comparing vectors
_GATE_LEAVES = 2  # what the filter on `_index` adds to a branch

WORTHWHILE_SAVING = 1.25  # less would not pay for a second copy, and is within the model's error
# Of a typical plain search, on our corpora: its terms, its postings for each document of the corpus, and at the best,
# the shards that give its hits and their share of those postings.
_USUAL_TERMS, _POSTINGS_PER_DOCUMENT, _FEWEST_SHARDS, _LEAST_POSTINGS_SHARE = 4, 0.04, 3, 0.3
_COUNTING_SEARCHES = 0.1  # the share that visit nearly every shard: for facets, exact totals, sorts and later pages


class Work(NamedTuple):
    """What one search asks of the shards that it visits, all together."""

    shards: float
    postings: float  # of its terms. A posting is one document in one term's list
    matches: float
    terms: float = 1
    hits: int = 0  # that it returns
    scored: bool = False
    counted_share: float = 1.0  # of the postings, which are read before any can be skipped
    has_function: bool = False
    window: int = 0  # if the function is applied only to so many hits of each shard, as a rescore
    facets: int = 0
    has_branches: bool = True  # if it is scored on our shards: each gets the terms with boosts of its own
    dimensions: int = 0  # of the vector that it ranks by
    candidates: int = 0  # that each shard's graph is searched for. With none, every match's vector is compared


def knn_work(
    shards: float, matches: float, hits: int, dimensions: int, candidates: int, is_filtered: bool = False
) -> Work:
    """It reads the postings of its filter alone."""
    return Work(shards, matches * is_filtered, matches, hits=hits, dimensions=dimensions, candidates=candidates)


def _graph_steps(work: Work) -> float:
    """A graph's search grows about as the root of its candidates, and as the logarithm of its vectors."""
    of_length = (1 + work.dimensions / _USUAL_DIMENSIONS) / 2
    return work.shards * math.sqrt(work.candidates) * math.log2(1 + work.matches / max(work.shards, 1)) * of_length


def _branch_leaves(work: Work) -> float:
    return (work.terms + _GATE_LEAVES) * (work.scored and work.has_branches) * (2 if work.window else 1)


def _units(work: Work, parts: int, is_ordinary: bool, expansions: float) -> Units:
    shards, postings, matches = work.shards, work.postings, work.matches
    scores_every_match = work.has_function and not work.window
    unskipped = postings * (1.0 if scores_every_match or work.facets else work.counted_share)
    return Units(
        searches=parts,
        visits=0 if is_ordinary else shards,
        ordinary_visits=shards if is_ordinary else 0,
        branch_leaves=0 if is_ordinary else _branch_leaves(work) * shards**2 / parts,
        term_lookups=0 if is_ordinary else work.terms * shards,
        ordinary_term_lookups=work.terms * shards if is_ordinary else 0,
        ranked_postings=postings - unskipped if work.scored else 0,
        scored_postings=unskipped if work.scored else 0,
        counted_postings=0 if work.scored else postings,
        function_matches=matches if work.scored and scores_every_match else 0,
        facet_visits=work.facets * shards,
        facet_matches=work.facets * matches,
        expansions=expansions * shards,
        fetched_hits=min(work.hits * parts, matches),
        graph_steps=_graph_steps(work) if work.candidates else 0,
        compared_numbers=matches * work.dimensions if work.scored else 0,
        rescored_hits=min(work.window * shards, matches),
    )


def on_shards(work: Work, parts: int = 1) -> Units:
    """Without the request. `parts` are the searches that it is split into."""
    return _units(work, parts, False, 0)


def on_ordinary_index(work: Work, expansions: float = 0) -> Units:
    """Without the request. `expansions` are the fuzzy words, times their fields."""
    return _units(work, 1, True, expansions)


def may_count_apart(counting: Units) -> bool:
    """Whether the postings that a search could skip if it did not count are worth as much as a second search."""
    return counting.scored_postings * (PRICES.scored_postings - PRICES.ranked_postings) > PRICES.searches


def cheapest_parts(work: Work) -> int:
    """Into how many searches to split a scored one. Each part spares branches, but fetches a page of its own."""
    spared, added = PRICES.branch_leaves * _branch_leaves(work), PRICES.searches + PRICES.fetched_hits * work.hits
    return max(min(round(work.shards * math.sqrt(spared / added)), int(work.shards)), 1)


def following_step(source_shards: int) -> float:
    return _FOLLOWING_STEP + _FOLLOWING_STEP_SHARD * source_shards


def following_per_second(source_shards: int) -> float:
    """While searches come and nothing is written: two steps of the follower, and five polls by one worker."""
    return 2 * following_step(source_shards) + 5 * POLL


def best_routed(work: Work) -> Work:
    """What remains of a search of an ordinary index, where its hits come from as few shards as can be hoped."""
    postings, matches = _LEAST_POSTINGS_SHARE * work.postings, _LEAST_POSTINGS_SHARE * work.matches
    return work._replace(shards=min(_FEWEST_SHARDS, max(work.matches, 1)), postings=postings, matches=matches)


def usual_price(documents: int, shards: int) -> float:
    """Of a usual search of a copy, without the request. More shards read fewer postings, but take more visits."""
    postings = _POSTINGS_PER_DOCUMENT * documents
    # At a coverage of 0.95, halfway between the manuals, whose hits lie together, and the synthetic corpus.
    searched, share = max(0.62 * shards**0.6, 1), 0.32 + 0.5 / math.sqrt(shards)
    hits = Work(searched, share * postings, share * postings, _USUAL_TERMS, hits=10, scored=True, counted_share=0)
    return on_shards(hits).price + _COUNTING_SEARCHES * on_shards(Work(shards, postings, postings, _USUAL_TERMS)).price


@functools.lru_cache(64)  # the proxy asks for each search
def doubt_of_gain(documents: int, shards: int) -> str | None:
    """Why plain searches of an ordinary index cannot gain, however well they are routed. None where they can."""
    postings = _POSTINGS_PER_DOCUMENT * documents
    theirs = Work(shards, postings, postings, _USUAL_TERMS, hits=10, scored=True)
    ours = REQUEST + on_shards(best_routed(theirs)).price
    if not documents or REQUEST + on_ordinary_index(theirs).price >= WORTHWHILE_SAVING * ours:
        return None
    return f"{documents:,} documents in {shards} {'shard' if shards == 1 else 'shards'} are cheap to search already"
