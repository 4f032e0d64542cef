"""The plan stage: which requests a search needs, to which shards, and at what price. Nothing is sent from here.

Hits and counts are separate work. Hits come from the chosen shards, with scores. The total comes from the statistics as
far as they prove it, and the rest of it, like whole facets, from a request without scores, which the engine may cache.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mico_os.dsl.facts import Part
from mico_os.generations.statistics import mask_of, shards_in
from mico_os.model import cost_model
from mico_os.model.selection import Selection
from mico_os.scoring.match_bounds import Bounds, match_bounds, postings_by_shard
from mico_os.search.compile import Compiled
from mico_os.search.corrections.ordering import can_merge
from mico_os.search.totals import shards_to_count
from mico_os.text.counting import Array

_GATE_LEAVES = 2  # what the filter on `_index` adds to a branch


class ShardRequest(NamedTuple):
    shards: Sequence[int]
    hits: bool  # whether it asks for the page
    total: bool  # whether it counts the matches of its shards
    facets: bool
    scored: bool
    parts: int  # the searches that it is split into, each for some of the shards
    units: cost_model.Units
    price: float
    on_source: bool = False  # the source answers it, for all shards


class Estimates(NamedTuple):
    bounds: Bounds  # of each shard's matches
    postings: Array  # of the query's text terms in each shard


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
        work = _work(compiled, self.estimates, slice(None), True, bool(compiled.query.total_limit), True)
        return cost_model.on_ordinary_index(work._replace(shards=shards), compiled.notes.expansions)

    @property
    def uncounted(self) -> list[int]:
        """The shards that can match and count in neither request."""
        left = self.compiled.possible_shards()
        for request in (self.hits, self.counts):
            if request and request.total:
                left = 0 if request.on_source else left & ~mask_of(request.shards)
        return shards_in(left)


def estimate(compiled: Compiled) -> Estimates:
    statistics, query = compiled.index.view.statistics, compiled.query
    shards = len(statistics.sizes)
    if compiled.trusts_statistics and not query.needs_all_shards:
        bounds = match_bounds(compiled.matching, statistics)
    else:
        bounds = Bounds(np.zeros(shards), np.full(shards, np.inf))
    if "matches" in query.facts.uses_scores or query.facts.is_unknown("matches"):
        bounds = bounds._replace(lower=np.zeros(shards))
    return Estimates(bounds, postings_by_shard(compiled.node, shards))


def plan_search(compiled: Compiled, selection: Selection, estimates: Estimates, widen: bool = False) -> Plan:
    """With `widen`, the hits come from every shard that can match."""
    query, chosen = compiled.query, selection.chosen
    # Where the page is sure to be short, a first request would be wasted.
    if len(chosen) < len(selection.order) and (widen or compiled.node.max_matches < query.size):
        chosen, widen = selection.order, True
    plan = Plan(compiled, selection, estimates, None, None, widen and len(chosen) > selection.chosen_count)
    # Even where nothing can match one shard is asked, so that the answer has its usual form, or its usual error.
    chosen, is_whole = chosen or [0], len(chosen) == len(selection.order)
    if query.facts.has_facets and (is_whole or query.exact_facets):
        return _with_whole_facets(plan, chosen)
    if not (query.size or query.facts.has_facets or query.needs_all_shards):
        shards = shards_to_count(query, estimates.bounds, selection.order, 0) or chosen[:1]
        return replace(plan, counts=_counts(plan, selection.order if query.exhaustive else shards))
    return _with_total(plan, chosen, is_whole)


def plan_counts(plan: Plan, counted: float) -> Plan | None:
    """The request for counts that waited for the hits, if it is still needed. `counted` is what those shards found."""
    shards = shards_to_count(plan.compiled.query, plan.estimates.bounds, plan.uncounted, counted)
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
    query, order, bounds = plan.compiled.query, plan.selection.order, plan.estimates.bounds
    facets = query.facts.has_facets
    if is_whole:  # it costs little more to be exact
        needed = list(order) if bounds.lower.sum() <= query.total_limit != 0 else []
    else:
        needed = shards_to_count(query, bounds, order, 0)
    if not needed and not facets and not query.needs_all_shards:
        return replace(plan, hits=_request(plan, chosen, hits=True))
    counting = replace(plan, hits=_request(plan, chosen, hits=True, total=True, facets=facets))
    if not is_whole:
        others, (at_least, at_most) = order[len(chosen) :], (float(each[chosen].sum()) for each in bounds)
        surely, perhaps = (shards_to_count(query, bounds, others, counted) for counted in (at_most, at_least))
        # The hits' own count may show that fewer shards need to count, which can be worth a second round trip.
        if perhaps:
            counts = _counts(plan, perhaps)
            least = 0 if not surely else counts.price if surely == perhaps else _counts(plan, surely).price
            if surely and counts.price <= least + cost_model.REQUEST:
                counting.counts = counts
            else:
                counting.deferred_price = (cost_model.REQUEST * (1 + bool(surely)) + least + counts.price) / 2
    if facets or query.needs_all_shards:
        return counting
    # On large shards, counting keeps the engine from skipping postings, which costs more than a second visit.
    apart = replace(plan, hits=_request(plan, chosen, hits=True), counts=_counts(plan, needed))
    return counting if counting.price <= apart.price else apart


def _counts(plan: Plan, shards: Sequence[int], facets: bool = False) -> ShardRequest:
    compiled = plan.compiled
    request = _request(plan, shards, total=True, facets=facets)
    if (source := compiled.index.source) and source.may_count and compiled.query.size:
        work = _work(compiled, plan.estimates, slice(None), False, True, facets)._replace(shards=source.shards)
        units = cost_model.on_ordinary_index(work, compiled.notes.expansions)
        if units.price < request.price:
            return request._replace(shards=(), parts=1, units=units, price=units.price, on_source=True)
    return request


def _request(
    plan: Plan, shards: Sequence[int], hits: bool = False, total: bool = False, facets: bool = False
) -> ShardRequest:
    compiled = plan.compiled
    work = _work(compiled, plan.estimates, list(shards), hits, total, facets)
    if work.scored and compiled.needs_dfs and not hits:
        # DFS gathers statistics only from the shards searched, so search all.
        shards = range(len(plan.estimates.postings))
    has_branches = work.scored and compiled.is_rewritten and compiled.node.has_shard_boosts
    leaves, parts = compiled.node.leaves + _GATE_LEAVES if has_branches else 0, 1
    if has_branches and not (facets or compiled.needs_dfs) and can_merge(compiled):
        parts = cost_model.cheapest_parts(len(shards), leaves, work.hits)
    units = cost_model.on_shards(work, leaves, parts)
    return ShardRequest(shards, hits, total, facets, work.scored, parts, units, units.price)


def _work(
    compiled: Compiled, estimates: Estimates, shards: list[int] | slice, hits: bool, total: bool, facets: bool
) -> cost_model.Work:
    query, sizes = compiled.query, compiled.index.view.statistics.sizes[shards]
    hits, facets = hits and bool(query.size), facets and query.facts.has_facets
    parts: list[Part] = ["matches", *(["hits"] if hits else []), *(["facets"] if facets else [])]  # type: ignore[list-item]
    matches = float(np.minimum(estimates.bounds.upper[shards], sizes).sum())
    return cost_model.Work(
        shards=len(sizes),
        postings=float(estimates.postings[shards].sum()) or matches,
        matches=matches,
        terms=compiled.node.leaves,
        hits=(query.offset + query.size) * hits,
        scored=not query.facts.uses_scores.isdisjoint(parts),
        counted_share=min(query.total_limit * len(sizes) / (matches or 1), 1) * total,
        has_function=query.facts.has_score_function,
        facets=query.facts.facets * facets,
    )
