"""Remembers, for all workers, what the first page of each recent query showed."""

import hashlib
from typing import Any

import msgspec

from mico_os.dsl.aggregations import AGGREGATIONS
from mico_os.dsl.hit_options import HIT_OPTIONS
from mico_os.proxy.searching.search_request import SearchRequest
from mico_os.proxy.shared_cache import SharedCache
from mico_os.search.corrections.ordering import collapse_key
from mico_os.search.paging.page_sizes import REMEMBERED_SIZES
from mico_os.search.result import Result

_KEPT_SECONDS = 1800  # since a page of the query was last asked for
# These keys may differ between the pages of one query.
_BESIDE_THE_RANKING = HIT_OPTIONS - {"sort"} | {*AGGREGATIONS, "search_after", "track_total_hits", "timeout"}
_BESIDE_THE_RANKING |= {"suggest", "profile", "stats"}


class FirstPage(msgspec.Struct, array_like=True):
    size: int
    # Its hits' ids, or their groups under `collapse`. None where later pages need no change: it was the source's own
    # first page, or it showed every match.
    shown: list[Any] | None = None
    max_score: float | None = None
    coverage: float | None = None
    written: tuple[str, int] | None = None  # the copy's generation and journal position

    @classmethod
    def of(cls, asked: SearchRequest, result: Result, coverage: float | None, position: int) -> "FirstPage":
        size, hits = asked.query.size, result.raw["hits"]
        # The source may have more than `k` neighbours, as it takes so many from each shard.
        if len(result.hits) < size and not (asked.query.facts.vector and result.hits):
            return cls(size, coverage=coverage)
        shown: list[Any] = [hit.id for hit in result.hits]
        if "collapse" in asked.body:
            shown = [collapse_key(hit, asked.body["collapse"]["field"]) for hit in hits["hits"]]
        return cls(size, shown, hits.get("max_score"), coverage, (result.generation, position))


_DECODER, _ENCODER = msgspec.msgpack.Decoder(list[FirstPage]), msgspec.msgpack.Encoder()


class FirstPages:
    """Those of one query by one caller: the newest of each size, newest first."""

    def __init__(self, cache: SharedCache, name: str, caller: Any, asked: SearchRequest) -> None:
        ranking = {key: value for key, value in asked.body.items() if key not in _BESIDE_THE_RANKING}
        spelled = msgspec.json.encode([name, caller, ranking], order="sorted")
        self._cache, self._key = cache, hashlib.blake2b(spelled, digest_size=16).digest()
        stored = cache.get(self._key, _KEPT_SECONDS)
        self.recent = _DECODER.decode(stored) if stored else []

    def of_size(self, size: int | None) -> FirstPage | None:
        return next((each for each in self.recent if each.size == size), None)

    def remember(self, page: FirstPage) -> None:
        others = [each for each in self.recent if each.size != page.size]
        for pages in ([page, *others][:REMEMBERED_SIZES], others):  # one that is too large is searched for again
            if self._cache.put(self._key, _ENCODER.encode(pages)):
                break
