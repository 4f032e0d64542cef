"""Reads every document of some indices, as they stood at one moment."""

import contextlib
import logging
from collections.abc import Iterator

from mico_os.engines.opensearch.cluster import PATIENT_SECONDS, Cluster
from mico_os.engines.opensearch.faults import Fault, is_complete
from mico_os.engines.steps import Request
from mico_os.engines.verbatim import Original, source_of
from mico_os.errors import EngineError
from mico_os.records import Json

log = logging.getLogger(__name__)

_PAGE = 1000
_KEEP_ALIVE = "10m"


def refresh(cluster: Cluster, indices: str) -> None:
    try:
        cluster.call("POST", f"/{indices}/_refresh")
    except Fault as fault:
        if fault.status != 403:
            raise
        log.warning("%s could not be refreshed, so its latest writes may be left out: %s", indices, fault)


def original_of(hit: Json) -> Original:
    return Original(hit["_id"], source_of(hit), hit.get("_routing"))


def scroll(cluster: Cluster, indices: str, shards: int | None = None, options: Json | None = None) -> Iterator[Json]:
    """Every hit, with its `_source` unparsed. Writes that were acknowledged before the call are among them.

    A scroll rather than a point in time, which Elasticsearch 7.10's open build lacks.
    """
    refresh(cluster, indices)
    body = {"size": _PAGE, "sort": ["_doc"], "track_total_hits": True, **(options or {})}
    page = cluster.on_primaries(Request("POST", f"/{indices}/_search", body, {"scroll": _KEEP_ALIVE}, verbatim=True))
    expected, seen = page["hits"]["total"]["value"], 0
    try:
        while page["hits"]["hits"] and is_complete(page, shards):
            seen += len(page["hits"]["hits"])
            yield from page["hits"]["hits"]
            onward = {"scroll": _KEEP_ALIVE, "scroll_id": page["_scroll_id"]}
            page = cluster.send(Request("POST", "/_search/scroll", onward, verbatim=True))
        # The count also catches a page whose answer was lost on the way.
        if seen != expected or (not seen and not is_complete(page, shards)):
            raise EngineError(
                f"reading {indices} gave {seen:,} documents and then a shard or connection failed; try again"
            )
    finally:
        if "_scroll_id" in page:
            with contextlib.suppress(Fault):
                release = {"scroll_id": [page["_scroll_id"]]}
                cluster.send_once(Request("DELETE", "/_search/scroll", release, None, PATIENT_SECONDS))
