"""The plan stage: which requests a search needs, to which shards, and at what price. Nothing is sent from here.

Hits and counts are separate work. Hits come from the chosen shards, with scores. The total comes from the statistics as
far as they prove it, and the rest of it, like whole facets, from a request without scores, which the engine may cache.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mico_os.generations.statistics import mask_of, shards_in
from mico_os.model import cost_model
from mico_os.model.selection import Selection
from mico_os.scoring.match_bounds import match_bounds, postings_by_shard
from mico_os.search.compile import Compiled
from mico_os.search.corrections.ordering import can_merge
from mico_os.search.first_pass import window_for
from mico_os.search.totals import Totals


class ShardRequest(NamedTuple):
    shards: Sequence[int]
    hits: bool  # whether it asks for the page
    total: bool  # whether it counts the matches of its shards
    facets: bool
    scored: bool
    parts: int  # the searches that it is split into, each for some of the shards
    units: cost_model.Units
    price: float
    window: int = 0  # if its score functions are a rescore of so many hits of each shard
    on_source: bool = False  # the source answers it, for all shards


class Estimates(NamedTuple):
    totals: Totals
    matches: list[float]  # for each shard, as many as it may have to read
    postings: list[float]  # for each shard, of the query's text terms


@dataclass(slots=True)
class Plan:
    compiled: Compiled
    selection: Selection
    estimates: Estimates
    hits: ShardRequest | None
    counts: ShardRequest | None
    is_widened: bool = False  # the chosen shards cannot fill the page
    deferred_price: float = 0  # as expected, of a request for counts that waits for the hits' own count

    @property
    def price(self) -> float:
        return cost_model.REQUEST + self.deferred_price + sum(each.price for each in (self.hits, self.counts) if each)

    @property
    def ordinary_price(self) -> float:
        """Of the same search on the source."""
        assert self.compiled.index.source
        return cost_model.REQUEST + self.ordinary_units(self.compiled.index.source.shards).price

    def ordinary_units(self, shards: int) -> cost_model.Units:
        compiled = self.compiled
        work = _work(compiled, self.estimates, None, True, bool(compiled.query.total_limit), True)
        if compiled.knn:
            work = work._replace(candidates=compiled.knn.own_candidates)
        return cost_model.on_ordinary_index(work._replace(shards=shards), compiled.notes.expansions)

    @property
    def uncounted(self) -> list[int]:
        """The shards that can match and count in neither request."""
        counting = [each for each in (self.hits, self.counts) if each and each.total]
        if self.compiled.knn or any(each.on_source for each in counting):  # the neighbours are the only matches
            return []
        counted = {shard for each in counting for shard in each.shards}
        return [shard for shard in self.selection.order if shard not in counted]


def estimate(compiled: Compiled) -> Estimates:
    statistics, query = compiled.index.view.statistics, compiled.query
    shards = len(statistics.sizes)
    postings = postings_by_shard(compiled.node, shards).tolist()
    unbounded = Totals(query, [0.0] * shards, [math.inf] * shards)
    if not compiled.trusts_statistics or query.needs_all_shards:
        return Estimates(unbounded, statistics.sizes.tolist(), postings)
    has_lower_bounds = "matches" not in query.facts.uses_scores and not query.facts.is_unknown("matches")
    may_list = has_lower_bounds and bool(query.total_limit) and not query.facts.has_facets
    # Words with many postings may prove the total's limit without their lists, which would be slow to merge.
    tries = (False, True) if may_list and sum(postings) >= query.total_limit else (may_list,)
    for by_lists in tries:
        lower, upper = match_bounds(compiled.matching, statistics, by_lists)
        totals = Totals(query, lower.tolist() if has_lower_bounds else unbounded.lower, upper.tolist())
        if totals.are_proven(sum(totals.lower), sum(totals.upper)):
            break
    return Estimates(totals, np.minimum(upper, statistics.sizes).tolist(), postings)


def plan_search(compiled: Compiled, selection: Selection, estimates: Estimates, widen: bool = False) -> Plan:
    """With `widen`, the hits come from every shard that can match."""
    query, chosen = compiled.query, selection.chosen
    # Where the page is sure to be short, a first request would be wasted.
    if len(chosen) < len(selection.order) and (widen or compiled.node.max_matches < query.size):
        chosen, widen = selection.order, True
    plan = Plan(compiled, selection, estimates, None, None, widen and len(chosen) > selection.chosen_count)
    # Even where nothing can match one shard is asked, so that the answer has its usual form, or its usual error.
    chosen, is_whole = chosen or [0], len(chosen) == len(selection.order)
    if compiled.knn:
        return replace(plan, hits=_request(plan, chosen, hits=True, total=True, facets=query.facts.has_facets))
    if query.facts.has_facets and (is_whole or query.exact_facets):
        return _with_whole_facets(plan, chosen)
    if not (query.size or query.facts.has_facets or query.needs_all_shards):
        shards = _to_count(plan, selection.order, 0) or chosen[:1]
        return replace(plan, counts=_counts(plan, selection.order if query.exhaustive else shards))
    return _with_total(plan, chosen, is_whole)


def plan_counts(plan: Plan, counted: float) -> Plan | None:
    """The request for counts that waited for the hits, if it is still needed. `counted` is what those shards found."""
    shards = _to_count(plan, plan.uncounted, counted)
    return replace(plan, counts=_counts(plan, shards), deferred_price=0) if shards else None


def _with_whole_facets(plan: Plan, chosen: Sequence[int]) -> Plan:
    """The request for the facets counts every match anyway, so it gives the total too."""
    query = plan.compiled.query
    possible = plan.compiled.possible_shards(for_facets=True) | plan.compiled.possible_shards()
    counts = _counts(plan, shards_in(possible) or chosen, facets=True)
    if not query.size and not query.needs_all_shards:
        return replace(plan, counts=counts)
    apart = replace(plan, hits=_request(plan, chosen, hits=True), counts=counts)
    if possible & ~mask_of(chosen):
        return apart
    together = replace(plan, hits=_request(plan, chosen, hits=True, total=True, facets=True))
    return together if query.needs_all_shards or together.price <= apart.price else apart


def _with_total(plan: Plan, chosen: Sequence[int], is_whole: bool) -> Plan:
    query, order, totals = plan.compiled.query, plan.selection.order, plan.estimates.totals
    must_share_request = query.facts.has_facets or query.needs_all_shards
    at_least, at_most = totals.bounds_of(order)
    # Where every shard that can match is searched anyway, it costs little more to be exact.
    is_past_limit = not query.total_limit or at_least > query.total_limit
    is_proven = is_past_limit or not order or (not is_whole and totals.are_proven(at_least, at_most))
    counts_too = must_share_request or not is_proven
    plan.hits = _request(plan, chosen, hits=True, total=counts_too, facets=query.facts.has_facets)
    if not (is_proven or is_whole):
        _add_other_shards_counts(plan, chosen)
    # On large shards, counting keeps the engine from skipping postings, which can cost more than a second visit.
    if not (is_proven or must_share_request) and cost_model.may_count_apart(plan.hits.units):
        counts = _counts(plan, order if is_whole else _to_count(plan, order, 0))
        apart = replace(plan, hits=_request(plan, chosen, hits=True), counts=counts, deferred_price=0)
        return apart if apart.price < plan.price else plan
    return plan


def _add_other_shards_counts(plan: Plan, chosen: Sequence[int]) -> None:
    """The hits' own count may show that fewer shards need to count, which can be worth a second round trip."""
    totals = plan.estimates.totals
    perhaps, surely = totals.shards_to_count(plan.selection.order[len(chosen) :], *totals.bounds_of(chosen))
    if not perhaps:
        return
    counts = _counts(plan, perhaps)
    least = counts.price * len(surely) / len(perhaps)
    if surely and counts.price <= least + cost_model.REQUEST:
        plan.counts = counts
    else:
        plan.deferred_price = (cost_model.REQUEST * (1 + bool(surely)) + least + counts.price) / 2


def _to_count(plan: Plan, uncounted: Sequence[int], counted: float) -> list[int]:
    return plan.estimates.totals.shards_to_count(uncounted, counted)[0]


def _counts(plan: Plan, shards: Sequence[int], facets: bool = False) -> ShardRequest:
    compiled = plan.compiled
    request = _request(plan, shards, total=True, facets=facets)
    if (source := compiled.index.source) and source.may_count and compiled.query.size:
        work = _work(compiled, plan.estimates, None, False, True, facets)._replace(shards=source.shards)
        units = cost_model.on_ordinary_index(work, compiled.notes.expansions)
        if units.price < request.price:
            return request._replace(shards=(), parts=1, units=units, price=units.price, on_source=True)
    return request


def _request(
    plan: Plan, shards: Sequence[int], hits: bool = False, total: bool = False, facets: bool = False
) -> ShardRequest:
    compiled = plan.compiled
    work = _work(compiled, plan.estimates, shards, hits, total, facets)
    if work.scored and compiled.needs_dfs and not hits:
        # DFS gathers statistics only from the shards searched, so search all.
        shards = range(len(plan.estimates.postings))
    # To count is to read every posting anyway.
    if (first_pass := compiled.first_pass) and hits and not (total or facets):
        work = work._replace(window=window_for(first_pass, work.hits, map(plan.estimates.matches.__getitem__, shards)))
    parts = 1 if facets or compiled.needs_dfs else cost_model.cheapest_parts(work)
    if parts > 1 and not can_merge(compiled):
        parts = 1
    units = cost_model.on_shards(work, parts)
    return ShardRequest(shards, hits, total, facets, work.scored, parts, units, units.price, work.window)


def _work(
    compiled: Compiled, estimates: Estimates, shards: Sequence[int] | None, hits: bool, total: bool, facets: bool
) -> cost_model.Work:
    """`shards` is None for all of them."""
    query, uses_scores = compiled.query, compiled.query.facts.uses_scores
    hits, facets = hits and bool(query.size), facets and query.facts.has_facets
    if shards is None:
        shards, matches, postings = range(len(estimates.matches)), sum(estimates.matches), sum(estimates.postings)
    else:
        matches, postings = (sum(map(each.__getitem__, shards)) for each in (estimates.matches, estimates.postings))
    dimensions = len(compiled.vector.search.vector) if compiled.vector else 0
    if knn := compiled.knn:
        return cost_model.knn_work(
            len(shards),
            matches,
            (query.offset + query.size) * hits,
            dimensions,
            max(knn.candidates, knn.own_candidates),
            bool(knn.filter),
        )
    return cost_model.Work(
        shards=len(shards),
        postings=postings or matches,
        matches=matches,
        terms=compiled.node.leaves,
        hits=(query.offset + query.size) * hits,
        scored="matches" in uses_scores or (hits and "hits" in uses_scores) or (facets and "facets" in uses_scores),
        counted_share=min(query.total_limit * len(shards) / (matches or 1), 1) * total,
        has_function=query.facts.has_score_function,
        facets=query.facts.facets * facets,
        has_branches=compiled.is_rewritten and compiled.node.has_shard_boosts,
        dimensions=dimensions,
    )
