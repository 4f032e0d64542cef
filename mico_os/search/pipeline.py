"""Joins the stages. `prepare` ends with a priced plan, before any search is sent, and `advance` carries it out."""

import time
from dataclasses import replace
from typing import NamedTuple

from mico_os.engines.steps import Steps
from mico_os.model.selection import checked_coverage
from mico_os.records import Json
from mico_os.search.answer import Timing, answer
from mico_os.search.compile import Compiled, LiveIndex, compile_query
from mico_os.search.first_pass import first_pass_of
from mico_os.search.plan import Plan, estimate, plan_counts, plan_search
from mico_os.search.query import Query
from mico_os.search.result import Result
from mico_os.search.route import route
from mico_os.search.run import Responses, run_plan
from mico_os.search.vectors.routing import at_depth_of, with_routing_facts


class Prepared(NamedTuple):
    """A search whose next requests are planned."""

    plan: Plan
    responses: Responses  # so far
    timing: Timing

    @property
    def price(self) -> float:
        """Of the requests that are still to be sent."""
        return self.plan.price - (self.plan.hits.price if self.plan.hits and self.responses.hits else 0)


def search(index: LiveIndex, query: Query) -> Steps[Result]:
    """One page by itself. `paging` makes the pages of one query agree."""
    started = time.perf_counter()
    compiled = yield from compile_query(index, query, ask_engine=needs_engine_tokens(index, query))
    outcome: Prepared | Result = yield from prepare(compiled, query.coverage, started)
    while isinstance(outcome, Prepared):
        outcome = yield from advance(outcome)
    return outcome


def needs_engine_tokens(index: LiveIndex, query: Query) -> bool:
    """Before many shards are asked, a request for the engine's own tokens is worth the shards that it may rule out."""
    return query.ranks_every_match and index.is_current and not query.exhaustive


def prepare(compiled: Compiled, coverage: float | None, started: float) -> Steps[Prepared]:
    if compiled.vector:
        compiled = with_routing_facts(compiled, coverage)
    elif first_pass := first_pass_of(compiled, coverage):
        compiled.first_pass, coverage = first_pass, checked_coverage(coverage) / first_pass.kept
    query, selection = compiled.query, route(compiled, coverage)
    is_every_shard = selection.chosen_count == compiled.index.view.generation.shards > (query.top or 1)
    if query.size and is_every_shard and _has_guessed_tokens(compiled):
        compiled = yield from _recompile_with_engine_tokens(compiled)
        selection = route(compiled, coverage)
    plan = plan_search(compiled, selection, estimate(compiled))
    # A word whose term is only guessed may be in any shard, so every shard would have to count.
    if _has_guessed_tokens(compiled) and (plan.counts or plan.deferred_price):
        plan = yield from _with_engine_tokens(plan)
    return Prepared(plan, Responses(), Timing(started, time.perf_counter()))


def advance(prepared: Prepared) -> Steps[Prepared | Result]:
    """Runs the plan. A short page, or a total that is still too low, asks for a further one."""
    plan = prepared.plan
    responses = yield from run_plan(plan, prepared.responses)
    if plan.hits and responses.hits:
        found = responses.hits.body["hits"]
        if _is_short(plan.compiled, found) and len(plan.hits.shards) < len(plan.selection.order):
            wider = yield from _with_engine_tokens(plan, widen=True)
            if wider.hits and len(wider.hits.shards) > len(plan.hits.shards):
                return Prepared(wider, replace(responses, hits=None, counts=None), prepared.timing)
            plan = replace(wider, hits=plan.hits, counts=plan.counts, deferred_price=0)
        elif plan.compiled.vector and (deeper := _for_deeper_neighbours(plan, found["hits"])):
            return Prepared(deeper, replace(responses, hits=None, counts=None), prepared.timing)
        if plan.deferred_price and (further := plan_counts(plan, found.get("total", {}).get("value", 0))):
            return Prepared(further, responses, prepared.timing)
    return answer(plan, responses, prepared.timing)


def _is_short(compiled: Compiled, found: Json) -> bool:
    """Under a limit on a vector's score, a short page is no sign that far shards hold more."""
    query, vector = compiled.query, compiled.vector
    if vector and (
        "min_score" in query.options or not vector.search.spec.keys().isdisjoint(("similarity", "min_score"))
    ):
        return False
    if vector and vector.neighbours is not None:
        return bool(found["total"]["value"] < vector.neighbours)
    return len(found["hits"]) < query.size


def _for_deeper_neighbours(plan: Plan, hits: list[Json]) -> Plan | None:
    """Where a filter has left only far documents in the near shards, others may hold nearer ones."""
    assert plan.hits
    if len(plan.hits.shards) == len(plan.selection.order) or not (deeper := at_depth_of(plan.compiled, hits)):
        return None
    selection = route(deeper, None)
    if set(selection.chosen) <= set(plan.hits.shards):
        return None
    return replace(plan_search(deeper, selection, plan.estimates), is_widened=True)


def _has_guessed_tokens(compiled: Compiled) -> bool:
    return compiled.notes.source.has_guessed and compiled.trusts_statistics


def _recompile_with_engine_tokens(compiled: Compiled) -> Steps[Compiled]:
    again = yield from compile_query(compiled.index, compiled.query, ask_engine=True)
    again.vector = compiled.vector and again.vector and compiled.vector._replace(filter=again.vector.filter)
    again.first_pass = compiled.first_pass
    return again


def _with_engine_tokens(plan: Plan, widen: bool = False) -> Steps[Plan]:
    """The plan again, with the same chosen shards, but without the others that turn out to hold no match."""
    compiled, selection, estimates = plan.compiled, plan.selection, plan.estimates
    if _has_guessed_tokens(compiled):
        compiled = yield from _recompile_with_engine_tokens(compiled)
        possible, estimates = compiled.possible_shards(), estimate(compiled)
        others = [shard for shard in selection.order[selection.chosen_count :] if possible >> shard & 1]
        selection = selection._replace(order=selection.chosen + others)
    return plan_search(compiled, selection, estimates, widen)
