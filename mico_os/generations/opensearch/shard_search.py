"""One search over chosen shards, with every shard accounted for."""

from collections.abc import Sequence

from mico_os.engines.opensearch.cluster import encode
from mico_os.engines.opensearch.faults import Fault, is_complete, reason_of, tolerating
from mico_os.engines.steps import Request, Steps
from mico_os.errors import QueryError, ShardError
from mico_os.generations.manifest import Generation, shard_of
from mico_os.generations.protocol import Answer, Search
from mico_os.records import Json

_LONGEST_PATH = 3500  # a request line holds 4 kB
_ROUNDS = 3
_SHARD_FAULTS = ("index_closed_exception", "index_not_found_exception")
_GRACE_SECONDS = 2


def search_shards(generation: Generation, search: Search) -> Steps[Answer]:
    failed: dict[int, str] = {}
    trouble = ""
    for _ in range(_ROUNDS):
        shards = [shard for shard in search.shards if shard not in failed]
        request, reached = _request(generation, search, shards)
        suspects: dict[int, str] = {}
        try:
            response = yield request
        except Fault as fault:
            if fault.status == 400 and fault.kind not in _SHARD_FAULTS:
                raise QueryError(str(fault)) from None
            if fault.kind not in _SHARD_FAULTS and fault.status not in (404, 500, 503):
                raise
            trouble = str(fault)
        else:
            if is_complete(response, sum(shard not in failed for shard in reached)):
                return Answer(response, {shard: failed[shard] for shard in search.shards if shard in failed})
            trouble = "the search timed out" if response.get("timed_out") else "some shards did not answer"
            suspects = _listed_failures(response)
        # Where none fails on its own, a replica has taken over and the next round succeeds.
        failed |= yield from _probe(generation, search, reached, suspects)
        lost = {shard: failed[shard] for shard in search.shards if shard in failed}
        if search.allow_partial and len(lost) == len(search.shards):
            return Answer({"took": 0, "hits": {"total": {"value": 0, "relation": "eq"}, "hits": []}}, lost)
        if lost and not search.allow_partial:
            shard, reason = next(iter(lost.items()))
            others = f", and so did {len(lost) - 1} more" if len(lost) > 1 else ""
            raise ShardError(f"shard {shard} ({generation.index(shard)}) failed{others}: {reason}", lost)
    raise ShardError(trouble, dict.fromkeys(shards, trouble))


def _request(generation: Generation, search: Search, shards: Sequence[int]) -> tuple[Request, Sequence[int]]:
    """The request, and the shards that it reaches."""
    body = search.body_for(shards)
    names = [generation.index(shard) for shard in sorted(shards)]
    path = ",".join(names)
    if len(path) > _LONGEST_PATH:
        if len(shards) < generation.shards and "query" in body:
            body = {**body, "query": {"bool": {"must": body["query"], "filter": {"terms": {"_index": names}}}}}
        path, shards = f"{generation.prefix}.*", range(generation.shards)
    params = {"preference": search.preference}
    if search.global_statistics:
        params["search_type"] = "dfs_query_then_fetch"
    return Request("POST", f"/{path}/_search", body, params, _socket_timeout(search)), shards


def _socket_timeout(search: Search) -> float | None:
    return search.timeout and search.timeout + _GRACE_SECONDS


def _listed_failures(response: Json) -> dict[int, str]:
    failures = response["_shards"].get("failures", ())
    return {shard_of(each["index"]): reason_of(each["reason"]) for each in failures if each.get("index")}


def _probe(
    generation: Generation, search: Search, shards: Sequence[int], suspects: dict[int, str]
) -> Steps[dict[int, str]]:
    """Ask each shard alone, since a merged response does not say which one is closed or timed out."""
    shards = list(suspects or shards)
    nothing = {"size": 0, "query": {"match_none": {}}}
    bodies = {shard: search.body_for([shard]) if shard in search.shards else nothing for shard in shards}
    failed = {}
    for shard, response in zip(shards, (yield from _each_alone(generation, search, bodies)), strict=True):
        if "error" in response:
            failed[shard] = reason_of(response["error"])
        elif not is_complete(response):
            failed[shard] = "it timed out" if response.get("timed_out") else "it did not answer"
    return failed


def _each_alone(generation: Generation, search: Search, bodies: dict[int, Json]) -> Steps[list[Json]]:
    headers = {shard: {"index": generation.index(shard), "preference": search.preference} for shard in bodies}
    lines = b"".join(b"%b\n%b\n" % (encode(headers[shard]), encode(body)) for shard, body in bodies.items())
    with tolerating(403):
        return list((yield Request("POST", "/_msearch", lines))["responses"])
    # To the security plugin, `_msearch` needs a permission on the cluster, which a role that only reads may lack.
    responses = []
    for shard, body in bodies.items():
        try:
            path, params = f"/{generation.index(shard)}/_search", {"preference": search.preference}
            responses.append((yield Request("POST", path, body, params, _socket_timeout(search))))
        except Fault as fault:
            if not fault.status:
                raise
            responses.append({"error": str(fault)})
    return responses
