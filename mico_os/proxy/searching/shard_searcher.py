"""Answers one first page from the shards, as the client would, if that is right and cheaper than the source."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mico_os.engines.steps import Request, Steps, drive
from mico_os.errors import QueryError, UsageError
from mico_os.generations.protocol import Searchable
from mico_os.indexing.following.demand import Demand
from mico_os.model import cost_model
from mico_os.proxy.freshness import Fresh
from mico_os.proxy.sampling.coverage import Controllers, CoverageController
from mico_os.proxy.searching.declined import Declined
from mico_os.scoring.clauses.match import MAX_CLAUSES
from mico_os.scoring.context import TooMuchWork
from mico_os.search import pipeline
from mico_os.search.compile import LiveIndex, Source, compile_query
from mico_os.search.query import Query
from mico_os.search.result import Result
from mico_os.search.vectors.joined import search_joined

# What one body may cost a worker, in lookups of a term and in clauses written. Each is some 50 ms, for which the
# worker's other callers wait.
_MAX_LOOKUPS, _MAX_WRITTEN_CLAUSES = 15_000, 30_000


class ShardPage(NamedTuple):
    result: Result
    controller: CoverageController | None  # None where every shard that can match was searched
    coverage: float | None
    query: Query
    parts: Sequence["ShardPage"] = ()  # where neighbours were found first: each search that was made


@dataclass(slots=True)
class Bill:
    """The engine's work for one search, by the cost model."""

    on_source: float | None = None  # None until it has been planned
    spent: float = 0  # on the shards

    def note_sent(self, request: Request) -> None:
        """Searches are priced as they are planned, but not the requests for tokens that come before."""
        if request.path.endswith("/_analyze"):
            self.spent += cost_model.ANALYSIS


class OverlapTooLow(Declined):
    def __init__(self, controller: CoverageController) -> None:
        super().__init__("overlap")
        self.controller = controller


def _not_worth_a_request(request: Request) -> None:
    """Where the source will very likely be the cheaper, asking for tokens only to price a search adds to the loss."""
    raise Declined("cost")


class ShardSearcher:
    def __init__(
        self, name: str, engine: Searchable, controllers: Controllers, demand: Demand, ignores_cost: bool
    ) -> None:
        self._name, self._engine, self._controllers, self._demand = name, engine, controllers, demand
        self._ignores_cost = ignores_cost

    def search(
        self, query: Query, fresh: Fresh, bill: Bill, earlier_coverage: float | None = None, is_trial: bool = False
    ) -> Steps[ShardPage]:
        """Raises Declined where the source must answer. A trial goes ahead even where overlap is too low."""
        parts: list[ShardPage] = []

        def search_part(part: Query) -> Steps[Result]:
            # The source would answer all parts in one request.
            earlier_price = (bill.on_source or 0) - cost_model.REQUEST if parts else 0
            steady = None if query.facts.joins_vectors else earlier_coverage
            parts.append((yield from self._search(part, fresh, bill, earlier_price, steady, is_trial)))
            return parts[-1].result

        result = yield from search_joined(query, search_part)
        return parts[-1]._replace(result=result, parts=parts) if len(parts) > 1 else parts[0]

    def _search(
        self,
        query: Query,
        fresh: Fresh,
        bill: Bill,
        earlier_price: float,
        earlier_coverage: float | None,
        is_trial: bool,
    ) -> Steps[ShardPage]:
        started, status = time.perf_counter(), fresh.copy_status
        source = Source(self._name, status.shards, status.names, may_count=not self._ignores_cost)
        index = LiveIndex(self._engine, fresh.view, True, source, _MAX_LOOKUPS)
        controller, coverage = None, None
        try:
            compiling = compile_query(index, query, pipeline.needs_engine_tokens(index, query))
            is_plain = not (self._ignores_cost or query.facts.expands_words or query.facts.vector)
            if is_plain and cost_model.doubt_of_gain(status.documents, status.shards):
                # Few searches of such an index gain, and each one would keep the follower from resting.
                compiled, overhead = drive(compiling, _not_worth_a_request), cost_model.following_step(status.shards)
            else:
                compiled, overhead = (yield from compiling), 0
            if query.size and not query.ranks_every_match:
                controller = self._controllers.of(fresh.view, compiled.shape, bool(compiled.vector))
                if controller.is_exhausted and not is_trial:
                    raise OverlapTooLow(controller)
                coverage = controller.steady(earlier_coverage)
            outcome: pipeline.Prepared | Result = yield from pipeline.prepare(compiled, coverage, started)
            while isinstance(outcome, pipeline.Prepared):
                self._approve(outcome, bill, earlier_price, overhead)
                outcome = yield from pipeline.advance(outcome)
        except TooMuchWork:
            raise Declined("work") from None
        except (QueryError, UsageError):
            raise Declined("clause") from None
        if outcome.approximate_scores or outcome.aggregations_are_partial:
            raise Declined("clause")
        if len(outcome.hits) < len(outcome.raw["hits"]["hits"]):
            raise Declined("recent write")  # a document is moving, and so is in two shards
        return ShardPage(outcome, controller, coverage, query)

    def _approve(self, prepared: pipeline.Prepared, bill: Bill, earlier_price: float, overhead: float) -> None:
        """Before a plan's requests are written, which for many shards takes a while."""
        plan = prepared.plan
        node, scored = plan.compiled.node, [each for each in (plan.hits, plan.counts) if each and each.scored]
        # An engine may refuse so many clauses, and would not see them all in one of our shards.
        if (scored and plan.compiled.needs_dfs) or (node.leaves > MAX_CLAUSES and not node.expands):
            raise Declined("clause")
        if node.leaves * sum(len(each.shards) for each in scored) > _MAX_WRITTEN_CLAUSES:
            raise Declined("work")
        bill.on_source, main = earlier_price + plan.ordinary_price, plan.hits or plan.counts
        # Using the shards also brings samples and closer following, so a near tie goes to the source.
        has_begun = prepared.responses.round_trips > 0
        worth = bill.on_source if has_begun else bill.on_source / cost_model.WORTHWHILE_SAVING - overhead
        if main and cost_model.REQUEST + main.price < worth:
            self._demand.note_useful()
        if prepared.price > worth and not self._ignores_cost:
            raise Declined("cost")
        self._demand.note_needed()
        bill.spent += prepared.price - plan.deferred_price
