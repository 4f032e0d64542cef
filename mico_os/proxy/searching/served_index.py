"""One served name in one worker: decides who answers each of its searches."""

import contextlib
import functools
import time
from dataclasses import replace

from mico_os.proxy.freshness import Fresh, Freshness
from mico_os.proxy.paging import later_pages
from mico_os.proxy.paging.first_pages import FirstPage, FirstPages
from mico_os.proxy.reporting.metrics import Meters
from mico_os.proxy.sampling.coverage import Controllers, CoverageController
from mico_os.proxy.sampling.recording import Recording
from mico_os.proxy.sampling.sampler import Sampler
from mico_os.proxy.searching.caller_connection import CallerConnection
from mico_os.proxy.searching.callers import Callers
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.fallback_budget import FallbackBudget
from mico_os.proxy.searching.responses import as_the_source, with_total_as_asked
from mico_os.proxy.searching.search_request import RANKING_KEYS, Presentation, SearchRequest, require_servable
from mico_os.proxy.settings import ProxySettings
from mico_os.proxy.shared_memory import SharedMemory
from mico_os.proxy.upstream import Upstream
from mico_os.records import Json
from mico_os.scoring.clauses.match import MAX_CLAUSES
from mico_os.search import pipeline
from mico_os.search.compile import LiveIndex, Source, compile_query
from mico_os.search.paging import cursors
from mico_os.search.plan import Plan
from mico_os.search.result import Result

# What one body may cost a worker, in lookups of a term and in clauses written. Each is some 50 ms, for which the
# worker's other callers wait.
_MAX_LOOKUPS, _MAX_WRITTEN_CLAUSES = 15_000, 30_000


class ServedIndex:
    def __init__(self, settings: ProxySettings, name: str, upstream: Upstream, shared: SharedMemory) -> None:
        self.name, self._settings, self._cache = name, settings, shared.cache
        self.engine = settings.engine(name)
        self.freshness = Freshness(settings, self.engine, shared.barriers, settings.names.index(name))
        self.meters = Meters(name)
        self.recording = Recording(settings.recorded(name), settings.workers) if settings.record else None
        self.controllers = Controllers(settings.coverage, shared.cache)
        self._sampler = Sampler(name, settings, self.meters, self.recording)
        self._callers, self._budget = Callers(name, self.engine.cluster, upstream), FallbackBudget()

    async def count(self, asked: SearchRequest, connection: CallerConnection) -> tuple[Result, Fresh]:
        """Raises Declined where the source must answer, as do the other methods."""
        return (await self._first_page(asked, connection, None))[:2]

    async def search(self, asked: SearchRequest, connection: CallerConnection) -> tuple[Json, Fresh]:
        began, pages, query = time.perf_counter(), self._first_pages(asked, connection), asked.query
        is_paged = query.size and not self._settings.shadow and "search_after" not in query.options
        try:
            result, fresh, coverage = await self._first_page(asked, connection, pages.of_size(query.size))
        except Exception:
            if is_paged:
                pages.remember(FirstPage(query.size))
            raise
        if is_paged:
            pages.remember(FirstPage.of(asked, result, coverage, fresh.view.journal.position))
            cursors.mark_first_page(result.raw["hits"]["hits"], cursors.score_position(query.facts.sort_keys))
        return as_the_source(result.raw, asked, fresh.copy_status, 1000 * (time.perf_counter() - began)), fresh

    async def later_page(self, asked: SearchRequest, connection: CallerConnection, shown: Presentation) -> Json:
        """From the source. It is never sampled or recorded, so it changes nothing in how first pages are served."""
        status = self.freshness.copy_status
        if self._settings.shadow or asked.query.offset + asked.query.size > status.window:
            raise Declined("shadow" if self._settings.shadow else later_pages.REASON)
        search_again = functools.partial(self._first_page_again, asked, connection)
        page = await later_pages.locate(asked, self._first_pages(asked, connection), search_again)
        written = None
        with contextlib.suppress(Declined):
            view = self.freshness.fresh().view
            written = view.generation.id, view.journal.position
        ask = functools.partial(connection.search_source, self.name, shown.source_params, reason=later_pages.REASON)
        page.body["track_total_hits"] = True if asked.counted is None else asked.counted or False
        response = await later_pages.from_source(
            asked, page, ask, one_shard=status.shards == 1, unchanged=page.first.written == written
        )
        return response | {"hits": with_total_as_asked(response["hits"], asked)}

    def _first_pages(self, asked: SearchRequest, connection: CallerConnection) -> FirstPages:
        return FirstPages(self._cache, self.name, self._callers.identity(connection.headers), asked)

    async def _first_page_again(
        self, asked: SearchRequest, connection: CallerConnection, size: int
    ) -> tuple[FirstPage, int | None]:
        """As another proxy will have answered it, or this one before it forgot."""
        options = {key: value for key, value in asked.query.options.items() if key != "search_after"}
        query = replace(asked.query, offset=0, size=size, options=options | {"_source": False}, hides_ids=False)
        try:
            fresh = self.freshness.fresh()
            result, controller = await self._from_shards(asked._replace(query=query), connection, fresh, None)
        except Declined:
            return FirstPage(size), None
        coverage = controller.coverage if controller else None
        return FirstPage.of(asked._replace(query=query), result, coverage, fresh.view.journal.position), result.total

    async def _first_page(
        self, asked: SearchRequest, connection: CallerConnection, earlier: FirstPage | None
    ) -> tuple[Result, Fresh, float | None]:
        """Also returns the coverage that it was searched with."""
        fresh, kept = self.freshness.fresh(), earlier.coverage if earlier else None
        if self._settings.shadow:
            require_servable(asked, fresh)
            if self._callers.was_cleared(connection.headers, fresh.view):
                self._record(asked)
            self._sampler.offer_trial(None, asked, connection, functools.partial(self._try, asked, connection, fresh))
            raise Declined("shadow")
        try:
            result, controller = await self._from_shards(asked, connection, fresh, kept, record=True)
        except _Exhausted as exhausted:
            trial = functools.partial(self._try, asked, connection, fresh)
            self._sampler.offer_trial(exhausted.controller, asked, connection, trial)
            raise
        self.meters.searched(result.cost)
        if controller:
            self._sampler.offer(controller, asked, connection, result)
        return result, fresh, controller.steady(kept) if controller else None

    async def _try(
        self, asked: SearchRequest, connection: CallerConnection, fresh: Fresh
    ) -> tuple[Result, CoverageController | None]:
        """A search of the shards that is only measured."""
        return await self._from_shards(asked, connection, fresh, None, is_trial=True)

    def _record(self, asked: SearchRequest) -> None:
        if self.recording and asked.query.clause and asked.query.size and not asked.query.ranks_every_match:
            self.recording.offer({key: asked.body[key] for key in (*RANKING_KEYS, "size") if key in asked.body})

    async def _from_shards(
        self,
        asked: SearchRequest,
        connection: CallerConnection,
        fresh: Fresh,
        kept_coverage: float | None,
        *,
        record: bool = False,
        is_trial: bool = False,
    ) -> tuple[Result, CoverageController | None]:
        """The controller is None where every shard that can match is searched anyway."""
        started, query, status = time.perf_counter(), asked.query, fresh.copy_status
        require_servable(asked, fresh)
        await self._callers.require_clearance(connection.headers, fresh.view, asked.is_multi_search)
        if record:
            self._record(asked)
        source = Source(self.name, status.shards, status.names, may_count=not self._settings.ignore_cost)
        index = LiveIndex(self.engine, fresh.view, True, source, _MAX_LOOKUPS)
        with self._budget.attempt():
            compiled = await connection.run(compile_query(index, query, pipeline.needs_engine_tokens(index, query)))
            controller = None
            if query.size and not query.ranks_every_match:
                controller = self.controllers.of(fresh.view, compiled.shape)
                if controller.is_exhausted and not is_trial:
                    raise _Exhausted(controller)
            coverage = controller.steady(kept_coverage) if controller else None
            outcome: pipeline.Prepared | Result = await connection.run(pipeline.prepare(compiled, coverage, started))
            while isinstance(outcome, pipeline.Prepared):
                self._approve(outcome)
                outcome = await connection.run(pipeline.advance(outcome))
        if outcome.approximate_scores or outcome.aggregations_are_partial:
            raise Declined("clause")
        if len(outcome.hits) < len(outcome.raw["hits"]["hits"]):
            raise Declined("recent write")  # a document is moving, and so is in two shards
        return outcome, controller

    def _approve(self, prepared: pipeline.Prepared) -> None:
        """Before a plan's requests are written, which for many shards takes a while."""
        plan: Plan = prepared.plan
        node, scored = plan.compiled.node, [each for each in (plan.hits, plan.counts) if each and each.scored]
        # An engine may refuse so many clauses, and would not see them all in one of our shards.
        if (scored and plan.compiled.needs_dfs) or (node.leaves > MAX_CLAUSES and not node.expands):
            raise Declined("clause")
        if node.leaves * sum(len(each.shards) for each in scored) > _MAX_WRITTEN_CLAUSES:
            raise Declined("work")
        if prepared.price > plan.ordinary_price and not self._settings.ignore_cost:
            raise Declined("cost")


class _Exhausted(Declined):
    def __init__(self, controller: CoverageController) -> None:
        super().__init__("overlap")
        self.controller = controller
