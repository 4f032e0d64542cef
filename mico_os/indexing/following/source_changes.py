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

_SEQ_NO = "_seq_no"
_STATS = {"numbers": {"stats": {"field": _SEQ_NO}}}
_END = 1 << 62
_BRANCHES = 32  # a histogram that would have more than this many times this many ranges gets wider ones
_FINEST = 32  # numbers. Reading a document's id costs the engine far more than counting it
_MAX_LISTED = 32 * BUCKET  # at once, in memory
_PAGE = 1000
_SEARCHES_PER_REQUEST = 32
# A write can become searchable after one with a higher number, at the next refresh. So the numbers of the last few
# changes, and at least of the last seconds, are compared by their sum too.
_RECENT_CHANGES, _RECENT_SECONDS = 3, 10
_FULL_CHECK_SECONDS = 600

Range = tuple[int, int, int]  # a shard, and the numbers from one to before another


class SourceChanges:
    """`checkpoint` is called between requests, and may raise to stop."""

    def __init__(self, cluster: Cluster, source: SourceIndex, ledger: Ledger, checkpoint: Callable[[], None]) -> None:
        self._cluster, self._ledger, self._checkpoint = cluster, ledger, checkpoint
        (self._index,) = source.indices
        self._shards, self._page = source.shards, min(_PAGE, source.window)
        self._fetching = source.fetch_options()
        self._signatures: dict[int, Any] = {}
        self._recent_maxima: dict[int, collections.deque[tuple[float, int]]] = collections.defaultdict(
            collections.deque
        )
        self._fully_checked_at = -float("inf")
        self._primaries: Json = {}
        with tolerating(400):  # Elasticsearch has no such preference, so there any copy of a shard may answer
            cluster.call("POST", f"/{self._index}/_search", {"size": 0}, {"preference": "_primary"})
            self._primaries = {"preference": "_primary"}

    def poll(self, on_restore: Callable[[], None]) -> None:
        """Bring the ledger up to what the source could be searched for when this was called."""
        signatures, histories = self._read_statistics()
        while True:
            if sum(self._ledger.note_history(shard, history) for shard, history in histories.items()):
                self._signatures, self._fully_checked_at = {}, -float("inf")
                self._recent_maxima.clear()
                on_restore()
            changed = [
                n for n in range(self._shards) if n not in signatures or signatures[n] != self._signatures.get(n)
            ]
            if time.monotonic() > self._fully_checked_at + _FULL_CHECK_SECONDS:
                self._check_fully()
                changed = list(range(self._shards))  # a document that was written meanwhile may have eluded the check
            if not changed:
                return
            self._poll_shards(changed)
            self._signatures, before = signatures, histories
            signatures, histories = self._read_statistics()
            if histories == before:  # else a restore came between the searches
                return

    def _check_fully(self) -> None:
        began = time.monotonic()
        for shard in range(self._shards):
            (response,) = self._search([(shard, _tallying(0, _END))])
            self._compare([(shard, 0, _aligned_end(response, self._ledger.max_seq_no(shard)))])
        self._fully_checked_at = began

    def _read_statistics(self) -> tuple[dict[int, Any], dict[int, str]]:
        """For each shard, a signature and the id of its history.

        The signature changes with each write and each refresh, so that idle shards are left alone. The history changes
        with a restore, after which the same numbers may stand for other documents.
        """
        keys = ("seq_no.max_seq_no", "refresh.external_total", "routing.primary", "commit.user_data.history_uuid")
        params = {"level": "shards", "filter_path": ",".join(f"indices.*.shards.*.{key}" for key in keys)}
        with tolerating(403):
            indices = self._cluster.call("GET", f"/{self._index}/_stats/refresh", None, params).get("indices", {})
            shards = {int(shard): copies for each in indices.values() for shard, copies in each["shards"].items()}
            primaries = ((n, each) for n, copies in shards.items() for each in copies if each["routing"]["primary"])
            histories = {n: each["commit"]["user_data"]["history_uuid"] for n, each in primaries if "commit" in each}
            return {shard: sorted(map(encode, copies)) for shard, copies in shards.items()}, histories
        # A restore over a closed index also leaves a mark in its settings.
        held = self._cluster.call("GET", f"/{self._index}", None, {"filter_path": "*.settings.index.history"})
        return {}, dict.fromkeys(range(self._shards), encode(held).decode())

    def _recent_start(self, shard: int) -> int:
        maxima, now = self._recent_maxima[shard], time.monotonic()
        if not maxima or maxima[-1][1] != self._ledger.max_seq_no(shard):
            maxima.append((now, self._ledger.max_seq_no(shard)))
        while len(maxima) > _RECENT_CHANGES and maxima[1][0] < now - _RECENT_SECONDS:
            maxima.popleft()
        return max(maxima[0][1] // BUCKET - 1, 0) * BUCKET

    def _poll_shards(self, shards: Sequence[int]) -> None:
        ledger, starts = self._ledger, {shard: self._recent_start(shard) for shard in shards}
        older = self._search(
            [(shard, {"size": 0, "query": _within(0, starts[shard]), "track_total_hits": True}) for shard in shards]
        )
        recent = self._search([(shard, _tallying(starts[shard], _END)) for shard in shards])
        new = [
            (shard, ledger.max_seq_no(shard) + 1, _highest(each) + 1)
            for shard, each in zip(shards, recent, strict=True)
        ]
        self._list([(shard, low, high) for shard, low, high in new if 0 < high - low <= _MAX_LISTED])
        differing: list[Range] = []
        for shard, old, found in zip(shards, older, recent, strict=True):
            start = starts[shard]
            if _tally_in(found["aggregations"]) != ledger.tally(shard, start, _END):
                differing.append((shard, start, _aligned_end(found, ledger.max_seq_no(shard))))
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
                theirs = {int(each["key"]): _tally_in(each) for each in buckets}
                ours = self._ledger.tallies(shard, low, high, width)
                for start in sorted(key for key in theirs.keys() | ours.keys() if theirs.get(key) != ours.get(key)):
                    first, end = max(start, low), min(start + width, high)
                    fewer, more = sorted(each.get(start, Tally()).documents for each in (theirs, ours))
                    if width > _FINEST and (fewer > _FINEST or more > _MAX_LISTED):
                        narrower.append((shard, first, end))
                    elif width == _FINEST and first > low and differing and differing[-1][::2] == (shard, first):
                        differing[-1] = shard, differing[-1][1], end
                    else:
                        differing.append((shard, first, end))
            self._list(differing)
            ranges = narrower

    def _list(self, ranges: Sequence[Range]) -> None:
        def listing(low: int, high: int) -> Json:
            options = {"size": self._page, "sort": [_SEQ_NO], "_source": False, "track_total_hits": False}
            return {"query": _within(low, high), **options}

        for start in range(0, len(ranges), _SEARCHES_PER_REQUEST):
            part = ranges[start : start + _SEARCHES_PER_REQUEST]
            firsts = self._search([(shard, listing(low, high)) for shard, low, high in part])
            for (shard, low, high), page in zip(part, firsts, strict=True):
                hits = page["hits"]["hits"]
                while len(page["hits"]["hits"]) == self._page:
                    (page,) = self._search([(shard, listing(hits[-1]["sort"][0] + 1, high))])
                    hits = hits + page["hits"]["hits"]
                self._ledger.update_range(shard, low, high, [(hit["sort"][0], hit["_id"]) for hit in hits])

    def _search(self, searches: Sequence[tuple[int, Json]]) -> list[Json]:
        responses: list[Json] = []
        for start in range(0, len(searches), _SEARCHES_PER_REQUEST):
            self._checkpoint()
            lines = []
            for shard, body in searches[start : start + _SEARCHES_PER_REQUEST]:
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
    return {"range": {_SEQ_NO: {"gte": low, "lt": high}}}


def _width_for(span: int) -> int:
    width = _FINEST if span <= BUCKET else BUCKET
    while span > width * _BRANCHES**2 and width >= BUCKET:
        width *= _BRANCHES
    return width


def _histogram(low: int, high: int, width: int) -> Json:
    ranges = {"histogram": {"field": _SEQ_NO, "interval": width, "min_doc_count": 1}}
    return {
        "size": 0,
        "query": _within(low, high),
        "aggs": {"ranges": ranges | {"aggs": _STATS}},
    }


def _tallying(low: int, high: int) -> Json:
    return {"size": 0, "query": _within(low, high), "aggs": _STATS}


def _tally_in(aggregations: Json) -> Tally:
    """Not by a bucket's `doc_count`, which adds up the documents' `_doc_count` fields."""
    return Tally(aggregations["numbers"]["count"], round(aggregations["numbers"]["sum"] or 0))


def _highest(response: Json) -> int:
    highest = response["aggregations"]["numbers"]["max"]
    return -1 if highest is None else int(highest)


def _aligned_end(response: Json, max_seq_no: int) -> int:
    return (max(_highest(response), max_seq_no) // BUCKET + 1) * BUCKET
