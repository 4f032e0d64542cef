"""What a search found, and how that compares with the answer of one index with one shard."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mico_os.dsl.aggregations import AGGREGATIONS
from mico_os.records import Json, without
from mico_os.search.corrections.facets import with_room
from mico_os.search.query import MAX_WINDOW, wants_every_match, with_ids
from mico_os.search.totals import PAGER_SHARE

TOP = 10
_TIE_DEPTHS = (50, 2000)  # the second is fetched only where a tie runs to the end of the first
_TIE_TOLERANCE = 1e-5
# Sums depend on the order in which shards add up, and percentiles are estimates.
_SUM_TOLERANCE, _PERCENTILE_TOLERANCE = 1e-4, 0.1
# In a facet, these tell of the index that answered, or only spell out a value beside them.
_NOT_COMPARED = ("doc_count_error_upper_bound", "meta", "hits", "_as_string")

Request = str | Json  # a text, or a search body


class Found(NamedTuple):
    ids: list[str]
    ranks: list[list[Any]]  # what each hit is ordered by: its sort values, or its score
    total: Json | None
    facets: Json | None
    documents: int = 0  # searched
    shards: int = 0
    postings_share: float = 1.0

    @classmethod
    def of(cls, response: Json, *cost: Any) -> "Found":
        hits = response["hits"]["hits"]
        ids, ranks = [hit["_id"] for hit in hits], [hit.get("sort") or [hit["_score"]] for hit in hits]
        return cls(ids, ranks, response["hits"].get("total"), response.get("aggregations"), *cost)


class Truth(NamedTuple):
    """The exhaustive top 10, and the whole total and facets."""

    page: list[str]
    ids: frozenset[str]  # of the page, and of the documents that tie with its last
    last_rank: list[Any] | None
    total: Json | None
    asks_total: bool
    facets: Json | None

    @property
    def size(self) -> int:
        return len(self.page)

    def kept_by(self, ids: Sequence[str], ranks: Sequence[list[Any]] = ()) -> float:
        """A tie may hold more documents than were fetched, which their `ranks` show."""
        tied = {key for key, rank in zip(ids[:TOP], ranks, strict=False) if _ties(rank, self.last_rank)}
        return min(len(tied | self.ids.intersection(ids[:TOP])) / self.size, 1)

    def has_total_of(self, found: Found) -> bool | None:
        """One that the body does not ask for may be a little low. None where the body wants none."""
        if self.total is None:
            return None
        true, given = self.total["value"], found.total["value"] if found.total else -1
        given = min(given, true) if self.total["relation"] == "gte" else given
        return bool(true * (1 if self.asks_total else PAGER_SHARE) <= given <= true)

    def has_facets_of(self, found: Found) -> bool | None:
        return None if self.facets is None else _are_alike(self.facets, found.facets, _SUM_TOLERANCE)


def asks_for_counts(body: Json) -> bool:
    return wants_every_match(body) or bool(body.get("track_total_hits"))


def first_page(body: Json) -> Json:
    return with_ids(without(body, "from", "search_after"))


def find_truth(body: Json, search: Callable[[Json], Json], window: int = MAX_WINDOW) -> Truth:
    """`search` must answer as one shard would. `window` is the most hits that it gives."""
    bare, top = with_room(without(first_page(body), "highlight")) | {"_source": False}, int(body.get("size", TOP))
    found = Found.of(search(bare | {"size": min(_TIE_DEPTHS[0], window) if top else 0}))
    page = found.ids[: min(top, TOP)]
    last_rank, deep = found.ranks[len(page) - 1] if page else None, found
    if len(found.ids) == _TIE_DEPTHS[0] and _ties(found.ranks[-1], last_rank):
        deep = Found.of(search(without(bare, *AGGREGATIONS) | {"size": min(_TIE_DEPTHS[1], window)}))
    tied = (key for key, rank in zip(deep.ids, deep.ranks, strict=True) if _ties(rank, last_rank))
    total = None if body.get("track_total_hits") is False else found.total
    return Truth(page, frozenset([*page, *tied]), last_rank, total, asks_for_counts(body), found.facets)


def _ties(rank: list[Any], other: list[Any] | None) -> bool:
    return _are_alike(rank, other, _TIE_TOLERANCE)


def _are_alike(true: Any, given: Any, tolerance: float) -> bool:
    if isinstance(true, dict) and isinstance(given, dict):
        keys = (key for key in true.keys() | given.keys() if not key.endswith(_NOT_COMPARED))
        return all(
            _are_alike(true.get(key), given.get(key), _PERCENTILE_TOLERANCE if key == "values" else tolerance)
            for key in keys
        )
    if isinstance(true, list) and isinstance(given, list):
        return len(true) == len(given) and all(_are_alike(*pair, tolerance) for pair in zip(true, given, strict=True))
    if isinstance(true, float) and isinstance(given, float | int):
        return math.isclose(true, given, rel_tol=tolerance)
    return bool(true == given)
