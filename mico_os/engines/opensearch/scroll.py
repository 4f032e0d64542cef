"""Reads every document of some indices, as they stood at one moment."""

import contextlib
import logging
from collections.abc import Callable, Generator, Iterator

import orjson

from mico_os.engines.opensearch.cluster import PATIENT_SECONDS, Cluster
from mico_os.engines.opensearch.faults import Fault, is_complete, tolerating
from mico_os.engines.steps import Request
from mico_os.engines.verbatim import Original, source_of
from mico_os.records import Json
from mico_os.running.threads import in_turns

log = logging.getLogger(__name__)

_PAGE = 1000
_WINDOW = "index.max_result_window"  # no page may be larger
_KEEP_ALIVE = "10m"
_SHARDS = "index.number_of_shards"
_SLICES = 4  # enough to keep the one core that parses them busy, and the index may be serving its application meanwhile
_MIN_SLICED_DOCUMENTS = 50_000  # fewer are read in seconds
# Where k-NN derives `_source`, a scroll that fetched ten documents in a row leaves the index unable to give any
# `_source` until it is closed and opened. A point in time does no such harm, and nor do smaller pages.
_DERIVED_SOURCE = "index.knn.derived_source.enabled"
_HARMLESS_PAGE = 9

Pages = Generator[Json, None, None]


def refresh(cluster: Cluster, indices: str) -> None:
    try:
        cluster.call("POST", f"/{indices}/_refresh")
    except Fault as fault:
        if fault.status != 403:
            raise
        log.warning("%s could not be refreshed, so its latest writes may be left out: %s", indices, fault)


def original_of(hit: Json) -> Original:
    """Any `fields` are vectors that `_source` lacks, and are put into it."""
    source = source_of(hit)
    if vectors := {name: own for name, own in hit.get("fields", {}).items() if own[0] is not None}:
        added = orjson.dumps({name: own[0] if isinstance(own[0], list) else own for name, own in vectors.items()})
        inner = source.strip()[1:-1]
        source = b"{%b,%b" % (inner, added[1:]) if inner.strip() else added
    return Original(hit["_id"], source, hit.get("_routing"))


def scroll(
    cluster: Cluster,
    indices: str,
    shards: int | None = None,
    options: Json | None = None,
    on_first_page: Callable[[Json], object] = lambda _: None,
) -> Iterator[Json]:
    """Every hit, with its `_source` unparsed. Writes that were acknowledged before the call are among them.

    A large index is read in slices of its shards, side by side. The first page of each has the answers to any
    aggregations in `options`, on the very documents that are read.
    """
    refresh(cluster, indices)
    settings = _settings(cluster, indices)
    size = min([_PAGE, *(int(each.get(_WINDOW, _PAGE)) for each in settings)])
    body = {"size": size, "sort": ["_doc"], "track_total_hits": True, **(options or {})}
    read = _at_a_point_in_time if any(each.get(_DERIVED_SOURCE) == "true" for each in settings) else _scrolled

    def hits_of(params: Json) -> Generator[list[Json], None, None]:
        expected, seen = None, 0
        with contextlib.closing(read(cluster, indices, body, params)) as pages:
            for page in pages:
                if expected is None:
                    expected = page["hits"]["total"]["value"]
                    on_first_page(page)
                if not (page["hits"]["hits"] and is_complete(page, shards)):
                    break
                seen += len(page["hits"]["hits"])
                yield page["hits"]["hits"]
        # The count also catches a page whose answer was lost on the way.
        if seen != expected or (not seen and not is_complete(page, shards)):
            raise Fault(f"reading {indices} gave {seen:,} documents and then a shard or connection failed; try again")

    with contextlib.closing(in_turns([hits_of(each) for each in _slices(cluster, indices, settings)])) as pages:
        for page in pages:
            yield from page


def _slices(cluster: Cluster, indices: str, settings: list[Json]) -> list[Json]:
    """The parameters of each. They name shards, since the engine's own `slice` may open a context on every shard."""
    shards = max((int(each[_SHARDS]) for each in settings), default=1)
    if shards == 1 or cluster.call("GET", f"/{indices}/_count")["count"] < _MIN_SLICED_DOCUMENTS:
        return [{}]
    numbers = (range(first, shards, _SLICES) for first in range(min(shards, _SLICES)))
    return [{"preference": f"_shards:{','.join(map(str, own))}"} for own in numbers]


def _settings(cluster: Cluster, indices: str) -> list[Json]:
    """For each index, those that limit how it may be read."""
    with tolerating(403):
        names = f"{_DERIVED_SOURCE},{_WINDOW},{_SHARDS}"
        held = cluster.call("GET", f"/{indices}/_settings/{names}", None, {"flat_settings": "true"})
        return [each["settings"] for each in held.values()]
    return []


def _release(cluster: Cluster, path: str, body: Json) -> None:
    with contextlib.suppress(Fault):  # it expires by itself
        cluster.send_once(Request("DELETE", path, body, None, PATIENT_SECONDS))


def _scrolled(cluster: Cluster, indices: str, body: Json, params: Json) -> Pages:
    opening = Request("POST", f"/{indices}/_search", body, params | {"scroll": _KEEP_ALIVE}, verbatim=True)
    page = cluster.on_primaries(opening)
    try:
        while True:
            yield page
            onward = {"scroll": _KEEP_ALIVE, "scroll_id": page["_scroll_id"]}
            page = cluster.send(Request("POST", "/_search/scroll", onward, verbatim=True))
    finally:
        if "_scroll_id" in page:
            _release(cluster, "/_search/scroll", {"scroll_id": [page["_scroll_id"]]})


def _at_a_point_in_time(cluster: Cluster, indices: str, body: Json, params: Json) -> Pages:
    point, page = None, None
    try:
        with tolerating(400, 403):  # `_shard_doc` is newer than derived source
            opening = Request("POST", f"/{indices}/_search/point_in_time", None, params | {"keep_alive": _KEEP_ALIVE})
            point = cluster.on_primaries(opening)["pit_id"]
            at_point = body | {"pit": {"id": point, "keep_alive": _KEEP_ALIVE}, "sort": [{"_shard_doc": "asc"}]}
            page = cluster.send(Request("POST", "/_search", at_point, verbatim=True))
        if page is None:
            yield from _scrolled(cluster, indices, body | {"size": min(body["size"], _HARMLESS_PAGE)}, params)
        while page:
            yield page
            onward = at_point | {"search_after": page["hits"]["hits"][-1]["sort"], "track_total_hits": False}
            onward.pop("aggs", None)
            page = cluster.send(Request("POST", "/_search", onward, verbatim=True))
    finally:
        if point:
            _release(cluster, "/_search/point_in_time", {"pit_id": [point]})
