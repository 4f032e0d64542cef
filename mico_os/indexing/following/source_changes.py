"""Finds what has changed in the source, by searches alone.

Each write gives its document the shard's next sequence number, so new numbers show writes. A delete shows as a count
that falls short of the ledger's, and a histogram of the numbers then leads to it.
"""

import collections
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mico_os.engines.opensearch.cluster import Cluster, encode
from mico_os.engines.opensearch.faults import Fault, is_complete, reason_of, tolerating
from mico_os.engines.opensearch.scroll import original_of
from mico_os.engines.steps import Request
from mico_os.engines.verbatim import Original
from mico_os.errors import EngineError, InputError
from mico_os.indexing.following.ledger import BUCKET, Ledger, Tally
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.records import Json

_NUMBER = "_seq_no"
_END = 1 << 62
_BRANCHES = 32  # a histogram that would have more than this many times this many ranges gets wider ones
_FINEST = 32  # numbers. Reading a document's id costs the engine far more than counting it
_MOST_LISTED = 32 * BUCKET  # at once, in memory
_PAGE = 1000
_SEARCHES_A_REQUEST = 32
# A write can become searchable after one with a higher number, at the next refresh. So the numbers of the last few
# changes, and at least of the last seconds, are compared by their sum too.
_RECENT_CHANGES, _RECENT_SECONDS = 3, 10
_FULL_CHECK_SECONDS = 600

Range = tuple[int, int, int]  # a shard, and the numbers from one to before another


class SourceChanges:
    """`between` is called between requests, and may raise to stop."""

    def __init__(self, cluster: Cluster, source: SourceIndex, ledger: Ledger, between: Callable[[], None]) -> None:
        self._cluster, self._ledger, self._between = cluster, ledger, between
        (self._index,) = source.indices
        self._shards, self._page = source.shards, min(_PAGE, source.window)
        self._fetching = source.fetch_options()
        self._signatures: dict[int, Any] = {}
        self._tops: dict[int, collections.deque[tuple[float, int]]] = collections.defaultdict(collections.deque)
        self._checked = -float("inf")
        self._primaries: Json = {}
        with tolerating(400):  # Elasticsearch has no such preference, so there any copy of a shard may answer
            cluster.call("POST", f"/{self._index}/_search", {"size": 0}, {"preference": "_primary"})
            self._primaries = {"preference": "_primary"}

    def look(self) -> None:
        """Bring the ledger up to what the source could be searched for when this was called."""
        signatures, began = self._read_signatures(), time.monotonic()
        if began > self._checked + _FULL_CHECK_SECONDS:
            for shard in range(self._shards):
                (response,) = self._search([(shard, _tallying(0, _END))])
                self._compare([(shard, 0, _aligned_end(response, self._ledger.top(shard)))])
            self._checked = began
        else:
            self._look_at(
                [n for n in range(self._shards) if n not in signatures or signatures[n] != self._signatures.get(n)]
            )
        self._signatures = signatures

    def is_changing(self) -> bool:
        """Whether the source is known to have changed since the last look."""
        return self._read_signatures() != self._signatures

    def _read_signatures(self) -> dict[int, Any]:
        """For each shard, something that changes with each write and each refresh, so that idle ones are left alone."""
        wanted = "indices.*.shards.*.seq_no.max_seq_no,indices.*.shards.*.refresh.external_total"
        with tolerating(403):
            found = self._cluster.call(
                "GET", f"/{self._index}/_stats/refresh", None, {"level": "shards", "filter_path": wanted}
            )
            held = (each["shards"].items() for each in found.get("indices", {}).values())
            return {int(shard): sorted(map(repr, copies)) for own in held for shard, copies in own}
        return {}

    def _recent_start(self, shard: int) -> int:
        tops, now = self._tops[shard], time.monotonic()
        if not tops or tops[-1][1] != self._ledger.top(shard):
            tops.append((now, self._ledger.top(shard)))
        while len(tops) > _RECENT_CHANGES and tops[1][0] < now - _RECENT_SECONDS:
            tops.popleft()
        return max(tops[0][1] // BUCKET - 1, 0) * BUCKET

    def _look_at(self, shards: Sequence[int]) -> None:
        ledger, starts = self._ledger, {shard: self._recent_start(shard) for shard in shards}
        older = self._search(
            [(shard, {"size": 0, "query": _within(0, starts[shard]), "track_total_hits": True}) for shard in shards]
        )
        recent = self._search([(shard, _tallying(starts[shard], _END)) for shard in shards])
        new = [(shard, ledger.top(shard) + 1, _highest(each) + 1) for shard, each in zip(shards, recent, strict=True)]
        self._list([(shard, low, high) for shard, low, high in new if 0 < high - low <= _MOST_LISTED])
        differing: list[Range] = []
        for shard, old, found in zip(shards, older, recent, strict=True):
            start, numbers = starts[shard], found["aggregations"]["numbers"]
            if Tally(numbers["count"], round(numbers["sum"] or 0)) != ledger.tally(shard, start, _END):
                differing.append((shard, start, _aligned_end(found, ledger.top(shard))))
            if old["hits"]["total"]["value"] != ledger.tally(shard, 0, start).documents:
                differing.append((shard, 0, start))
        self._compare(differing)

    def _compare(self, ranges: list[Range]) -> None:
        """Narrow ranges down to the parts in which the source differs from the ledger, and list those."""
        while ranges:
            widths = [_width_for(high - low) for _, low, high in ranges]
            searches = [
                (shard, _histogram(low, high, width)) for (shard, low, high), width in zip(ranges, widths, strict=True)
            ]
            narrower, differing = list[Range](), list[Range]()
            for (shard, low, high), width, response in zip(ranges, widths, self._search(searches), strict=True):
                buckets = response["aggregations"]["ranges"]["buckets"]
                theirs = {int(each["key"]): Tally(each["doc_count"], round(each["total"]["value"])) for each in buckets}
                ours = self._ledger.tallies(shard, low, high, width)
                for start in sorted(key for key in theirs.keys() | ours.keys() if theirs.get(key) != ours.get(key)):
                    first, end = max(start, low), min(start + width, high)
                    fewer, more = sorted(each.get(start, Tally()).documents for each in (theirs, ours))
                    if fewer > _FINEST or more > _MOST_LISTED:
                        narrower.append((shard, first, end))
                    elif width == _FINEST and first > low and differing and differing[-1][::2] == (shard, first):
                        differing[-1] = shard, differing[-1][1], end
                    else:
                        differing.append((shard, first, end))
            self._list(differing)
            ranges = narrower

    def _list(self, ranges: Sequence[Range]) -> None:
        def listing(low: int, high: int) -> Json:
            options = {"size": self._page, "sort": [_NUMBER], "_source": False, "track_total_hits": False}
            return {"query": _within(low, high), **options}

        for start in range(0, len(ranges), _SEARCHES_A_REQUEST):
            part = ranges[start : start + _SEARCHES_A_REQUEST]
            firsts = self._search([(shard, listing(low, high)) for shard, low, high in part])
            for (shard, low, high), page in zip(part, firsts, strict=True):
                hits = page["hits"]["hits"]
                while len(page["hits"]["hits"]) == self._page:
                    (page,) = self._search([(shard, listing(hits[-1]["sort"][0] + 1, high))])
                    hits = hits + page["hits"]["hits"]
                self._ledger.note(shard, low, high, [(hit["sort"][0], hit["_id"]) for hit in hits])

    def _search(self, searches: Sequence[tuple[int, Json]]) -> list[Json]:
        responses: list[Json] = []
        for start in range(0, len(searches), _SEARCHES_A_REQUEST):
            self._between()
            lines = []
            for shard, body in searches[start : start + _SEARCHES_A_REQUEST]:
                preference = "|".join([f"_shards:{shard}", *self._primaries.values()])
                lines += [{"preference": preference, "request_cache": False}, body]
            request = Request("POST", f"/{self._index}/_msearch", b"".join(encode(line) + b"\n" for line in lines))
            responses += self._cluster.send(request)["responses"]
        for response in responses:
            if "error" in response or not is_complete(response, 1):
                raise EngineError(f"a shard of {self._index} fails: {reason_of(response.get('error', 'no answer'))}")
        return responses

    @property
    def most_fetched(self) -> int:
        return max(self._page - 1, 1)  # with one hit to spare, an id that is there twice shows

    def fetch(self, ids: Iterable[str]) -> dict[str, tuple[Original, int]]:
        """The source's documents, with their numbers, for these ids, of which there are at most `most_fetched`."""
        body = {
            "query": {"ids": {"values": list(ids)}},
            "size": self._page,
            "seq_no_primary_term": True,
            **self._fetching,
        }
        request = Request("POST", f"/{self._index}/_search", body, self._primaries, verbatim=True)
        response, found = self._cluster.send(request), dict[str, tuple[Original, int]]()
        if not is_complete(response, self._shards):
            raise Fault(f"some shards of {self._index} did not answer")
        for hit in response["hits"]["hits"]:
            if hit["_id"] in found:
                raise InputError(f"{self._index} has the id {hit['_id']!r} in several shards, by custom routing")
            found[hit["_id"]] = original_of(hit), hit["_seq_no"]
        return found


def _within(low: int, high: int) -> Json:
    return {"range": {_NUMBER: {"gte": low, "lt": high}}}


def _width_for(span: int) -> int:
    width = _FINEST if span <= BUCKET else BUCKET
    while span > width * _BRANCHES**2 and width >= BUCKET:
        width *= _BRANCHES
    return width


def _histogram(low: int, high: int, width: int) -> Json:
    ranges = {"histogram": {"field": _NUMBER, "interval": width, "min_doc_count": 1}}
    return {
        "size": 0,
        "query": _within(low, high),
        "aggs": {"ranges": ranges | {"aggs": {"total": {"sum": {"field": _NUMBER}}}}},
    }


def _tallying(low: int, high: int) -> Json:
    return {"size": 0, "query": _within(low, high), "aggs": {"numbers": {"stats": {"field": _NUMBER}}}}


def _highest(response: Json) -> int:
    highest = response["aggregations"]["numbers"]["max"]
    return -1 if highest is None else int(highest)


def _aligned_end(response: Json, top: int) -> int:
    return (max(_highest(response), top) // BUCKET + 1) * BUCKET
