"""Asks the source for a later page: its own ranking, less the hits that the first page showed."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from mico_os.proxy.paging.first_pages import FirstPage, FirstPages
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.search_request import SearchRequest
from mico_os.records import Json
from mico_os.search.paging import cursors
from mico_os.search.paging.later_pages import with_windows
from mico_os.search.paging.page_sizes import hits_shown, likely_size, remembered_size

REASON = "later page"
_OF_A_COUNT = ("query", "min_score", "runtime_mappings", "derived")

# Searches for a first page of some size again. Also gives its total, where the shards answered.
SearchAgain = Callable[[int], Awaitable[tuple[FirstPage, int | None]]]


class LaterPage(NamedTuple):
    first: FirstPage
    shown: list[Any]  # of the first page
    body: Json  # with the page's place among the rest


def is_later_page(asked: SearchRequest) -> bool:
    """A cursor without a score means the same to the shards and to the source, so either can follow it."""
    query = asked.query
    has_score = cursors.score_position(query.facts.sort_keys) is not None
    return bool(query.size and (query.offset or ("search_after" in query.options and has_score)))


async def locate(asked: SearchRequest, pages: FirstPages, search_again: SearchAgain) -> LaterPage:
    """Raises Declined where the request needs no change."""
    query, body = asked.query, dict(asked.body)
    at, sizes = cursors.score_position(query.facts.sort_keys), [each.size for each in pages.recent]
    if "search_after" in body:
        if query.offset or not (mark := cursors.read_mark(body["search_after"], at)):
            raise Declined(REASON)
        first = next((each for each in pages.recent if each.shown and each.size >= mark.shown), None)
        first, count = pages.of_size(mark.shown) or first, mark.shown
        if not (first and first.shown):  # the mark shows that the shards gave it, and it may have been a short one
            first, _ = await search_again(count)
        cursor = cursors.unmarked(body.pop("search_after"), at or 0)
        body |= {} if mark.on_first_page and first.shown else {"search_after": cursor}
    else:
        if not (first := pages.of_size(remembered_size(sizes, query.offset, query.size))):
            first, total = await search_again(likely_size(query.offset, query.size))
            if (size := likely_size(query.offset, query.size, total)) != first.size:
                first, _ = await search_again(size)
        pages.remember(first)
        count = hits_shown(first.size, query.offset, query.size)
        body["from"] = query.offset - count
    if not first.shown:
        raise Declined(REASON)
    return LaterPage(first, first.shown[:count], body)


async def from_source(
    asked: SearchRequest, page: LaterPage, ask: Callable[[Json], Awaitable[Json]], *, one_shard: bool, unchanged: bool
) -> Json:
    """`unchanged` says that no document has been written since the first page, so all of its hits still match."""
    body, shown = dict(page.body), _filter_for(asked, page.shown)
    own = [body["post_filter"]] if "post_filter" in body else []
    body["post_filter"] = {"bool": {"filter": own, "must_not": shown}}
    if one_shard and (windows := asked.query.facts.rescore_windows):
        body["rescore"] = with_windows(body["rescore"], windows, len(page.shown))
    requests = [ask(body)]
    if asked.counted != 0 and ("collapse" in body or not unchanged):
        counting = {key: body[key] for key in _OF_A_COUNT if key in body} | {"size": 0, "track_total_hits": True}
        if "min_score" in counting:
            requests.append(ask(counting | {"post_filter": {"bool": {"filter": [*own, shown]}}}))
        else:
            query = {"bool": {"filter": [body.get("query", {"match_all": {}}), *own, shown]}}
            requests.append(ask(counting | {"query": query}))
    response, *counts = await asyncio.gather(*requests)
    hits = response["hits"]
    if "total" in hits:
        hits["total"]["value"] += counts[0]["hits"]["total"]["value"] if counts else len(page.shown)
    if hits.get("max_score") is not None or (not hits["hits"] and page.first.max_score is not None):
        hits["max_score"] = max(hits.get("max_score") or 0, page.first.max_score or 0)
    cursors.mark_later_page(hits["hits"], cursors.score_position(asked.query.facts.sort_keys), len(page.shown))
    return response


def _filter_for(asked: SearchRequest, shown: list[Any]) -> Json:
    if "collapse" not in asked.body:
        return {"ids": {"values": shown}}
    field = asked.body["collapse"]["field"]
    groups: list[Json] = [{"terms": {field: [each for each in shown if each is not None]}}]
    return {"bool": {"should": groups + [{"bool": {"must_not": {"exists": {"field": field}}}}] * (None in shown)}}
