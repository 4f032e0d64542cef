"""The client's pages. A later one searches for its first page again, so any process can answer it."""

from dataclasses import replace

import cachetools

from mico_os.dsl.aggregations import AGGREGATIONS
from mico_os.engines.steps import Steps
from mico_os.generations.journal.journal import ForkSafeLock
from mico_os.records import Json, listed, without
from mico_os.search.compile import LiveIndex
from mico_os.search.paging import cursors
from mico_os.search.paging.page_sizes import REMEMBERED_SIZES, hits_shown, likely_size, remembered_size
from mico_os.search.pipeline import search
from mico_os.search.query import Query
from mico_os.search.result import Result

_REMEMBERED_QUERIES = 20_000  # about 4 MB
_ADDED_COSTS = ("requests", "route_ms", "engine_ms", "total_ms")


class FirstPageSizes:
    """Those of the queries that were asked last. Safe across threads."""

    def __init__(self) -> None:
        self._sizes: cachetools.FIFOCache[int, tuple[int, ...]] = cachetools.FIFOCache(_REMEMBERED_QUERIES)
        self._lock = ForkSafeLock()

    def of(self, query: Query) -> tuple[int, ...]:
        with self._lock():
            return self._sizes.get(_key(query), ())

    def add(self, query: Query) -> None:
        key = _key(query)
        with self._lock():
            others = [size for size in self._sizes.get(key, ()) if size != query.size]
            self._sizes[key] = (query.size, *others)[:REMEMBERED_SIZES]


def _identity(query: Query) -> str:
    """The same for all pages of a query."""
    return repr([query.text, query.clause, query.filters, *map(query.options.get, ("post_filter", "knn", "retriever"))])


def _key(query: Query) -> int:
    return hash(_identity(query))


def search_page(index: LiveIndex, query: Query, sizes: FirstPageSizes) -> Steps[Result]:
    if query.preference is None and (query.offset or "search_after" in query.options):
        query = replace(query, preference=_identity(query))
    at = cursors.score_position(query.facts.sort_keys)
    if "search_after" in query.options and (mark := cursors.read_mark(query.options["search_after"], at)):
        first = _first_page(query, mark.shown)
        cursor = {"search_after": cursors.unmarked(query.options["search_after"], at or 0)}
        if first.ranks_every_match or query.offset:
            return (yield from search(index, replace(query, options=query.options | cursor)))
        rest = replace(query, options=without(query.options, "search_after") | ({} if mark.on_first_page else cursor))
        return (yield from _after(index, rest, (yield from search(index, first)), mark.shown, 0))
    if not (query.offset and query.size) or "search_after" in query.options:
        result = yield from search(index, query)
        if query.size and "search_after" not in query.options:
            sizes.add(query)
            if not query.ranks_every_match:
                cursors.mark_first_page(result.raw["hits"]["hits"], at)
        return result
    remembered = remembered_size(sizes.of(query), query.offset, query.size)
    first = _first_page(query, remembered or likely_size(query.offset, query.size))
    if first.ranks_every_match:
        return (yield from search(index, query))
    found = yield from search(index, first)
    if not remembered and (size := likely_size(query.offset, query.size, found.total)) != first.size:
        found = yield from search(index, first := _first_page(query, size))
    shown = hits_shown(first.size, query.offset, query.size)
    return (yield from _after(index, query, found, shown, query.offset - shown))


def _first_page(query: Query, size: int) -> Query:
    """It also gives the total and the facets, which are thus the same on every page."""
    options = without(query.options, "search_after", "highlight") | {"_source": False}
    return replace(query, options=options, offset=0, size=size, hides_ids=False)


def _after(index: LiveIndex, query: Query, first: Result, shown: int, offset: int) -> Steps[Result]:
    """The page at `offset` in the whole ranking less the first page's `shown` hits."""
    ids = [hit.id for hit in first.hits[:shown]]
    options = without(query.options, *AGGREGATIONS)
    facts = replace(query.facts, facets=0)
    if facts.rescore_windows:
        options["rescore"] = with_windows(options["rescore"], facts.rescore_windows, len(ids))
        facts.rescore_windows = [each["window_size"] for each in options["rescore"]]
    filters = [*query.filters, {"bool": {"must_not": {"ids": {"values": ids}}}}]
    rest = replace(query, filters=filters, options=options, facts=facts, offset=offset, total_limit=0, shown=len(ids))
    result = yield from search(index, replace(rest, top=None, coverage=None, exact=True))
    hits = result.raw["hits"]
    cursors.mark_later_page(hits["hits"], cursors.score_position(facts.sort_keys), shown)
    total, reached = first.raw["hits"]["total"], len(ids) + offset + len(result.hits)
    if result.hits and "search_after" not in options and total["relation"] != "eq":
        is_end = len(result.hits) < query.size and not result.failed_shards
        total = {"value": max(total["value"], reached), "relation": "eq" if is_end else "gte"}
    best = [score for score in (first.raw["hits"].get("max_score"), hits.get("max_score")) if score is not None]
    costs = {key: getattr(first.cost, key) + getattr(result.cost, key) for key in _ADDED_COSTS}
    return replace(
        first,
        hits=result.hits,
        shards=result.shards,
        total=total["value"],
        total_is_exact=total["relation"] == "eq",
        approximate_scores=first.approximate_scores or result.approximate_scores,
        failed_shards=first.failed_shards | result.failed_shards,
        raw=first.raw | {"hits": hits | {"total": total} | ({"max_score": max(best)} if best else {})},
        cost=replace(result.cost, counting_shards=first.cost.counting_shards, **costs),
    )


def with_windows(rescorers: Json | list[Json], windows: list[int], shown: int) -> list[Json]:
    """For a ranking less so many hits of a first page, which had their places in each window."""
    pairs = zip(listed(rescorers), windows, strict=True)
    return [each | {"window_size": max(window - shown, 0)} for each, window in pairs]
