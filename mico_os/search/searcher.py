"""Searches the live generation. The sync and async clients share all of it but the waiting."""

import dataclasses
import functools
import logging
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

from mico_os.engines.steps import Steps, T, drive
from mico_os.errors import EngineError, QueryError, UsageError
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View, ViewCache
from mico_os.search.compile import LiveIndex
from mico_os.search.multi_search import side_by_side
from mico_os.search.paging.later_pages import FirstPageSizes, search_page
from mico_os.search.query import Query
from mico_os.search.result import Comparison, Cost, Result, overlap
from mico_os.search.vectors.fusion import search_by_vector
from mico_os.search.vectors.joined import search_joined

log = logging.getLogger(__name__)


class Blocking(NamedTuple):
    """A call that an async client must keep off its loop."""

    call: Callable[[], View]


Work = Generator[Blocking | Steps[list[Result]], Any, T]

_SEARCHES_PER_REQUEST = 100  # more would make a request of megabytes, and fill a node's queue


class Searcher:
    def __init__(self, engine: Engine, refresh_interval: float, on_cost: Callable[[Cost], object] | None) -> None:
        if not refresh_interval >= 0:
            raise UsageError("refresh_interval must be a number of seconds, 0 or more")
        self.engine = engine
        self.views = ViewCache(engine, refresh_interval)
        self._on_cost, self._first_page_sizes = on_cost, FirstPageSizes()

    def search(self, query: Query, compare: bool) -> Work[Result]:
        (result,) = yield from self._search_live([query])
        if compare:
            (everything,) = yield from self._search_live(
                [dataclasses.replace(query, top=None, coverage=None, exact=False, exhaustive=True)]
            )
            result.comparison = Comparison(
                overlap=overlap(result.hits, everything.hits),
                selective_ms=result.cost.total_ms,
                exhaustive_ms=everything.cost.total_ms,
            )
        return self._reported(result)

    def search_many(self, queries: Sequence[Query]) -> Work[list[Result]]:
        results: list[Result] = []
        for start in range(0, len(queries), _SEARCHES_PER_REQUEST):
            results += yield from self._search_live(queries[start : start + _SEARCHES_PER_REQUEST])
        return list(map(self._reported, results))

    def _reported(self, result: Result) -> Result:
        log.debug("searched %d shards of %r in %.1f ms", result.cost.shards, self.engine.name, result.cost.total_ms)
        if self._on_cost:
            try:
                self._on_cost(result.cost)
            except Exception:
                log.exception("the on_cost hook failed")
        return result

    def count(self, query: Query) -> Work[Result]:
        result = yield from self.search(query, compare=False)
        if result.approximate_scores:
            raise QueryError("this query may match other documents than in one index, so it has no exact count")
        return result

    def _pages(self, index: LiveIndex, queries: Sequence[Query]) -> Steps[list[Result]]:
        if len(queries) == 1:
            return [(yield from self._page(index, queries[0]))]
        return (yield from side_by_side(index, [functools.partial(self._page, query=query) for query in queries]))

    def _page(self, index: LiveIndex, query: Query) -> Steps[Result]:
        if query.vector is not None:
            return search_by_vector(index, query, self._page)
        return search_joined(query, lambda each: search_page(index, each, self._first_page_sizes))

    def _search_live(self, queries: Sequence[Query]) -> Work[list[Result]]:
        """Shards that fail may belong to a generation that has just been replaced. Then search the new one."""
        due = time.monotonic() - self.views.interval  # a view that was checked before this may lack older writes
        view = self.views.if_fresh() or (yield Blocking(self.views.current))
        while True:
            try:
                index = LiveIndex(self.engine, view, is_current=view.checked >= due)
                outcome: list[Result] | EngineError = yield self._pages(index, queries)
            except EngineError as error:
                outcome = error
            if isinstance(outcome, list) and not any(each.failed_shards for each in outcome):
                return outcome
            # A cluster that does not answer a search will not answer this either.
            if getattr(outcome, "kind", "") not in ("connection", "timeout"):
                failed_on, view = view, (yield Blocking(self.views.refresh))
                if view is not failed_on:
                    continue
            if isinstance(outcome, EngineError):
                raise outcome
            return outcome

    def run(self, work: Work[T]) -> T:
        return drive(work, lambda task: task.call() if isinstance(task, Blocking) else self.engine.run(task))
