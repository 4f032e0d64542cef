"""Reads single documents from a generation's shards."""

from collections.abc import Sequence

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault, reason_of
from mico_os.engines.steps import Request
from mico_os.engines.verbatim import source_of
from mico_os.errors import ShardError
from mico_os.generations.manifest import Generation, shard_of
from mico_os.generations.protocol import BUILT_VERSION, StoredDocument
from mico_os.records import Json

_IDS_PER_REQUEST = 1000
_MAX_OWN_BOUNDS = 128  # shards that get a clause each. Every shard reads them all
_LOST = ("index_not_found_exception", "index_closed_exception")


def _copy(hit: Json) -> StoredDocument:
    return StoredDocument(hit["_id"], hit["_version"], shard_of(hit["_index"]), source_of(hit), hit.get("_routing"))


def get(cluster: Cluster, generation: Generation, places: Sequence[tuple[str, int]]) -> list[StoredDocument]:
    """A real-time read, which waits for no refresh and no replica."""
    copies: list[StoredDocument] = []
    failed: dict[int, str] = {}

    def attempt(request: Request) -> None:
        documents = cluster.on_primaries(request, cluster.send_once)["docs"]
        errors = {shard_of(each["_index"]): each["error"] for each in documents if "error" in each}
        failed.clear()
        failed.update({shard: reason_of(error) for shard, error in errors.items()})
        if errors:
            raise Fault("", passing=not any(error.get("type") in _LOST for error in errors.values()))
        copies.extend(_copy(each) for each in documents if each["found"])

    for start in range(0, len(places), _IDS_PER_REQUEST):
        wanted = [{"_index": generation.index(n), "_id": key} for key, n in places[start : start + _IDS_PER_REQUEST]]
        request = Request("POST", "/_mget", {"docs": wanted}, verbatim=True)
        try:
            cluster.persist(lambda: attempt(request))  # noqa: B023
        except Fault:
            for shard, reason in failed.items():
                raise ShardError(f"shard {shard} ({generation.index(shard)}) failed: {reason}", failed) from None
            raise
    return copies


def locate(
    cluster: Cluster, generation: Generation, ids: Sequence[str], sources: bool, partial: bool
) -> list[StoredDocument]:
    copies: list[StoredDocument] = []
    for start in range(0, len(ids), _IDS_PER_REQUEST):
        chunk = list(ids[start : start + _IDS_PER_REQUEST])
        size = min(len(chunk) * generation.shards, 5 * _IDS_PER_REQUEST)
        body = {"query": {"ids": {"values": chunk}}, "size": size, "version": True, "_source": sources}
        if partial:
            found = cluster.on_primaries(Request("POST", f"/{generation.prefix}.*/_search", body, verbatim=True))
        else:
            found = cluster.search_all_shards(f"{generation.prefix}.*", body, generation.shards, verbatim=True)
        copies += map(_copy, found["hits"]["hits"])
    return copies


def newest_version(cluster: Cluster, generation: Generation, built_sizes: Sequence[int]) -> int:
    """The highest version of a live write. Sequence numbers start at 0, so a range skips what the build loaded."""
    last = {"top_hits": {"size": 1, "sort": [{"_seq_no": "desc"}], "version": True, "_source": False}}
    by_shard = {"terms": {"field": "_index", "size": generation.shards}, "aggs": {"last": last}}
    query: Json = {"range": {"_seq_no": {"gte": min(built_sizes)}}}
    if generation.shards <= _MAX_OWN_BOUNDS:
        pairs = zip(generation.indices, built_sizes, strict=True)
        own = [[{"term": {"_index": index}}, {"range": {"_seq_no": {"gte": size}}}] for index, size in pairs]
        query = {"bool": {"should": [{"bool": {"filter": each}} for each in own]}}
    request = Request(
        "POST", f"/{generation.prefix}.*/_search", {"query": query, "size": 0, "aggs": {"shards": by_shard}}
    )
    try:
        found = cluster.persist(lambda: cluster.send_once(request), hurry=True)
    except Fault as fault:
        if not fault.status:
            raise
        return BUILT_VERSION  # no shard answers, which a search will say
    buckets = found.get("aggregations", {}).get("shards", {}).get("buckets", ())
    return max((hit["_version"] for each in buckets for hit in each["last"]["hits"]["hits"]), default=BUILT_VERSION)
