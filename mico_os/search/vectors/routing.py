"""The route stage for a vector: which shards to ask, and how deep to search the graph of each.

A filter sends the neighbours further off. The statistics may tell how far beforehand, and the last hit's score tells
it afterwards, whatever the filter is.
"""

from dataclasses import replace

import numpy as np

from mico_os.dsl.vectors import MAX_CANDIDATES
from mico_os.model.selection import Selection, checked_coverage, select_shards
from mico_os.records import Json
from mico_os.scoring.match_bounds import match_bounds
from mico_os.search.compile import Compiled
from mico_os.search.query import DEFAULT_SIZE

# Of all that a search may miss, the share that is left to the graphs. More candidates cost less than more shards.
_GRAPH_SHARE = 0.2
_LEAST_ROUTER_SHARE = 0.25  # where quantised vectors lose nearly all of it or more, no number of shards would help
_FILTER_DEPTH = 2  # times the page, at the least: a filter is taken to pass no more than every other document
_DEPTH_TOLERANCE = 2  # hits that lie deeper than expected by no more than this are not worth a second request


def with_routing_facts(compiled: Compiled, coverage: float | None) -> Compiled:
    """Sets what `route_vector` and the plan need to know of its vector."""
    query, vector, view = compiled.query, compiled.vector, compiled.index.view
    assert vector
    if vector.numbers is None or not (router := view.bundle.model.vectors):
        return compiled
    coverage, candidates = checked_coverage(coverage), vector.search.candidates
    if (recalls := view.bundle.graph_recalls) and vector.search.k:
        spare = 0 if query.exact or query.exhaustive else _GRAPH_SHARE * (1 - coverage)
        enough = next(count for count, recall in recalls if recall >= recalls[-1][1] - spare)
        beyond = max(min(query.offset + query.size, vector.search.k) - DEFAULT_SIZE, 0)  # the page that was measured
        candidates = min(max(candidates, enough + beyond), MAX_CANDIDATES)
        recall = max(recall for count, recall in recalls if count <= max(candidates - beyond, enough))
        coverage = min(coverage / max(recall, 1e-9), 1 - _LEAST_ROUTER_SHARE * (1 - coverage))
    depth, passing = float(max(min(query.size, vector.search.k or query.size), DEFAULT_SIZE)), None
    if vector.filter and compiled.trusts_statistics:
        upper = match_bounds(vector.filter, view.statistics).upper
        passing = np.minimum(upper / np.maximum(view.statistics.sizes, 1), 1)
        depth *= max(1 / max(router.probabilities([vector.numbers])[0] @ passing, 1e-9), _FILTER_DEPTH)
    planned = vector._replace(candidates=candidates, coverage=coverage, depth=depth, passing=passing)
    return replace(compiled, vector=planned)


def route_vector(compiled: Compiled) -> Selection:
    query, vector, model = compiled.query, compiled.vector, compiled.index.view.bundle.model
    assert vector
    probabilities = cutoffs = None
    router = None if query.ranks_every_match else model.vectors
    # Past the greatest depth, the neighbours may be anywhere.
    if router and vector.numbers is not None and (depth := router.depth_for(0 if query.top else vector.depth)):
        probabilities, cutoffs = router.probabilities([vector.numbers], depth)[0], router.cutoffs(depth)
        if vector.passing is not None:
            probabilities = probabilities * vector.passing + 1e-30
            probabilities /= probabilities.sum()
    coverage = query.coverage if query.top is not None else vector.coverage
    possible = -1 if compiled.needs_dfs else compiled.possible_shards()  # DFS counts only the shards searched
    return select_shards(model, probabilities, top=query.top, coverage=coverage, cutoffs=cutoffs, possible=possible)


def at_depth_of(compiled: Compiled, hits: list[Json]) -> Compiled | None:
    """Where a filtered search's hits lie much deeper than it was routed for: the same search, for their depth."""
    query, vector, router = compiled.query, compiled.vector, compiled.index.view.bundle.model.vectors
    if not (vector and vector.filter and router) or vector.numbers is None or query.top or not query.size:
        return None
    is_full = len(hits) >= min(query.size, vector.neighbours or query.size)
    score = hits[-1]["_score"] if hits and is_full else query.options.get("min_score")
    boost = vector.search.spec.get("boost", 1)
    if not (isinstance(score, int | float) and isinstance(boost, int | float) and score > 0 and boost > 0):
        return None
    depth = router.depth_of(vector.numbers, score / boost)
    return replace(compiled, vector=vector._replace(depth=depth)) if depth > _DEPTH_TOLERANCE * vector.depth else None
