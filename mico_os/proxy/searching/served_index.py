"""One served name in one worker: decides who answers each of its searches."""

import contextlib
import functools
import time
from dataclasses import replace

from mico_os.proxy.freshness import Fresh, Freshness
from mico_os.proxy.paging import later_pages
from mico_os.proxy.paging.first_pages import FirstPage, FirstPages
from mico_os.proxy.reporting.metrics import Meters
from mico_os.proxy.sampling.coverage import Controllers
from mico_os.proxy.sampling.recording import Recording
from mico_os.proxy.sampling.sampler import Sampler
from mico_os.proxy.searching.caller_connection import CallerConnection
from mico_os.proxy.searching.callers import Callers
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.fallback_budget import FallbackBudget
from mico_os.proxy.searching.responses import as_the_source, hide_fields, with_total_as_asked
from mico_os.proxy.searching.search_request import RANKING_KEYS, Presentation, SearchRequest, require_servable
from mico_os.proxy.searching.shard_searcher import Bill, OverlapTooLow, ShardPage, ShardSearcher
from mico_os.proxy.settings import ProxySettings
from mico_os.proxy.shared_memory import SharedMemory
from mico_os.proxy.upstream import Upstream
from mico_os.records import Json, without
from mico_os.search.paging import cursors
from mico_os.search.result import Result


class ServedIndex:
    """Its methods raise Declined where the request must go to the source as it is."""

    def __init__(self, settings: ProxySettings, name: str, upstream: Upstream, shared: SharedMemory) -> None:
        self.name, self._settings, self._cache = name, settings, shared.cache
        engine, self.demand = settings.engine(name), shared.demand(settings, name)
        self.freshness = Freshness(settings, engine, shared.barriers, settings.names.index(name), self.demand)
        self.meters = Meters(name)
        self.recording = Recording(settings.recorded(name), settings.workers) if settings.record else None
        self.controllers = Controllers(settings.coverage, shared.cache)
        self._shards = ShardSearcher(name, engine, self.controllers, self.demand, settings.ignore_cost)
        self._sampler = Sampler(name, settings, self.meters, self.recording)
        self._callers, self._budget = Callers(name, engine.cluster, upstream), FallbackBudget()

    async def count(self, asked: SearchRequest, connection: CallerConnection) -> tuple[Result, Fresh]:
        fresh = self._fresh()
        return (await self._first_page(asked, connection, fresh, None)).result, fresh

    async def search(self, asked: SearchRequest, connection: CallerConnection) -> tuple[Json, Fresh]:
        began, query = time.perf_counter(), asked.query
        is_paged = query.size and not self._settings.shadow and "search_after" not in query.options
        pages = self._first_pages(asked, connection) if is_paged else None
        earlier = pages.of_size(query.size) if pages else None
        try:
            fresh = self._fresh()
            page = await self._first_page(asked, connection, fresh, earlier.coverage if earlier else None)
            result, coverage = page.result, page.coverage
        except Exception:
            if pages:
                pages.remember(FirstPage(query.size))
            raise
        if pages:
            pages.remember(FirstPage.of(asked, result, coverage, fresh.view.journal.position))
            cursors.mark_first_page(result.raw["hits"]["hits"], cursors.score_position(query.facts.sort_keys))
        if unstored := fresh.view.bundle.schema.unstored_vectors:
            hide_fields(result.raw["hits"]["hits"], unstored)
        return as_the_source(result.raw, asked, fresh.copy_status, 1000 * (time.perf_counter() - began)), fresh

    async def later_page(self, asked: SearchRequest, connection: CallerConnection, shown: Presentation) -> Json:
        """From the source. It is never sampled or recorded, so it changes nothing in how first pages are served."""
        status = self.freshness.copy_status
        if self._settings.shadow:
            self._sampler.offer_trial(None, connection, _left_to_the_source)
            raise Declined("shadow")
        if asked.query.offset + asked.query.size > status.window:
            raise Declined(later_pages.REASON)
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

    def _fresh(self) -> Fresh:
        try:
            return self.freshness.fresh()
        except Declined:
            self.demand.note_needed()
            raise

    def _first_pages(self, asked: SearchRequest, connection: CallerConnection) -> FirstPages:
        return FirstPages(self._cache, self.name, self._callers.identity(connection.headers), asked)

    async def _admit(self, asked: SearchRequest, connection: CallerConnection, fresh: Fresh) -> None:
        require_servable(asked, fresh)
        await self._callers.require_clearance(connection.headers, fresh.view, asked.is_multi_search)

    async def _first_page(
        self, asked: SearchRequest, connection: CallerConnection, fresh: Fresh, earlier_coverage: float | None
    ) -> ShardPage:
        trial = functools.partial(self._try, asked, connection, fresh)
        if self._settings.shadow:
            if not asked.query.facts.unknown and self._callers.was_cleared(connection.headers, fresh.view):
                self._record(asked)
            self._sampler.offer_trial(None, connection, trial)
            raise Declined("shadow")
        await self._admit(asked, connection, fresh)
        self._record(asked)
        bill, page = Bill(), None
        try:
            with self._budget.attempt():
                page = await connection.run(self._shards.search(asked.query, fresh, bill, earlier_coverage), bill)
        except OverlapTooLow as declined:
            self._sampler.offer_trial(declined.controller, connection, trial)
            raise
        finally:
            self.meters.priced(bill.on_source, bill.spent, by_shards=page is not None)
        self.meters.searched(page.result.cost)
        self._sampler.offer(connection, page, bill)
        return page

    async def _try(self, asked: SearchRequest, connection: CallerConnection, fresh: Fresh, bill: Bill) -> ShardPage:
        """A search of the shards that is only measured."""
        await self._admit(asked, connection, fresh)
        with self._budget.attempt():
            return await connection.run(self._shards.search(asked.query, fresh, bill, is_trial=True), bill)

    async def _first_page_again(
        self, asked: SearchRequest, connection: CallerConnection, size: int
    ) -> tuple[FirstPage, int | None]:
        """As another proxy will have answered it, or this one before it forgot."""
        options = without(asked.query.options, "search_after")
        query = replace(asked.query, offset=0, size=size, options=options | {"_source": False}, hides_ids=False)
        asked, bill = asked._replace(query=query), Bill()
        try:
            await self._admit(asked, connection, fresh := self.freshness.fresh())
            with self._budget.attempt():
                page = await connection.run(self._shards.search(query, fresh, bill), bill)
        except Declined:
            return FirstPage(size), None
        finally:
            self.meters.priced(None, bill.spent, by_shards=False)
        return FirstPage.of(asked, page.result, page.coverage, fresh.view.journal.position), page.result.total

    def _record(self, asked: SearchRequest) -> None:
        query = asked.query
        if self.recording and (query.clause or query.facts.vector) and query.size and not query.ranks_every_match:
            self.recording.offer({key: asked.body[key] for key in (*RANKING_KEYS, "size") if key in asked.body})


async def _left_to_the_source(bill: Bill) -> ShardPage:
    raise Declined(later_pages.REASON)
