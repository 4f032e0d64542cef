"""Searches of chosen shards, with every shard accounted for."""

from collections.abc import Sequence
from typing import Any
from urllib.parse import quote

from mico_os.engines.opensearch.cluster import encode
from mico_os.engines.opensearch.faults import Fault, is_complete, kinds_in, reason_of, tolerating
from mico_os.engines.steps import Request, Steps
from mico_os.errors import QueryError, ShardError
from mico_os.generations.manifest import Generation, shard_of
from mico_os.generations.protocol import Search, ShardsResponse
from mico_os.records import Json

_LONGEST_PATH = 3500  # a request line holds 4 kB
_ROUNDS = 3
_SHARD_FAULTS = ("index_closed_exception", "index_not_found_exception")
# These come with HTTP 500 or 503, or from only some shards, although it is the query that is at fault.
_QUERY_FAULTS = {"too_many_clauses", "too_many_nested_clauses", "too_many_buckets_exception", "script_exception"}
# A role that only reads may lack the permission for `_msearch`, and a cluster may forbid naming indices in a body.
_NO_MULTI_SEARCH = (400, 403)
_GRACE_SECONDS = 2


def search_shards(generation: Generation, searches: Sequence[Search]) -> Steps[list[ShardsResponse]]:
    """Several searches share one request. Any that it does not answer whole is then sent by itself."""
    responses: Sequence[Json] = [{}] * len(searches)
    if len(searches) > 1:
        lines = b"".join(_lines(generation, each, each.shards, each.body_for(each.shards)) for each in searches)
        with tolerating(*_NO_MULTI_SEARCH):
            responses = (yield Request("POST", "/_msearch", lines, None, _socket_timeout(searches[0])))["responses"]
    found = []
    for search, response in zip(searches, responses, strict=True):
        if "_shards" in response and is_complete(response, len(search.shards) or None):
            response.pop("status", None)
            found.append(ShardsResponse(response, {}))
        elif search.source:
            path, params = f"/{quote(search.source, safe='')}/_search", _preference(search)
            found.append(ShardsResponse((yield Request("POST", path, search.body_for(()), params)), {}))
        else:
            found.append((yield from _search(generation, search)))
    return found


def _lines(generation: Generation, search: Search, shards: Sequence[int], body: Json) -> bytes:
    names = search.source or ",".join(map(generation.index, sorted(shards)))
    return b"%b\n%b\n" % (encode({"index": names, **_params(search)}), encode(body))


def _preference(search: Search) -> dict[str, str]:
    return {"preference": search.preference} if search.preference else {}


def _params(search: Search) -> dict[str, str]:
    return _preference(search) | ({"search_type": "dfs_query_then_fetch"} if search.dfs else {})


def _search(generation: Generation, search: Search) -> Steps[ShardsResponse]:
    failed: dict[int, str] = {}
    trouble = ""
    for _ in range(_ROUNDS):
        shards = [shard for shard in search.shards if shard not in failed]
        request, reached = _request(generation, search, shards)
        suspects: dict[int, str] = {}
        try:
            response = yield request
        except Fault as fault:
            if (fault.status == 400 and fault.kind not in _SHARD_FAULTS) or kinds_in(fault.error) & _QUERY_FAULTS:
                raise _refusal(fault.error) from None
            if fault.kind not in _SHARD_FAULTS and fault.status not in (404, 500, 503):
                raise
            trouble = str(fault)
        else:
            if is_complete(response, sum(shard not in failed for shard in reached)):
                return ShardsResponse(response, {shard: failed[shard] for shard in search.shards if shard in failed})
            for each in response["_shards"].get("failures", ()):
                if kinds_in(each) & _QUERY_FAULTS:
                    raise _refusal(each["reason"])
            trouble = "the search timed out" if response.get("timed_out") else "some shards did not answer"
            suspects = _listed_failures(response)
        # Where none fails on its own, a replica has taken over and the next round succeeds.
        failed |= yield from _probe(generation, search, reached, suspects)
        lost = {shard: failed[shard] for shard in search.shards if shard in failed}
        if search.allow_partial and len(lost) == len(search.shards):
            return ShardsResponse({"took": 0, "hits": {"total": {"value": 0, "relation": "eq"}, "hits": []}}, lost)
        if lost and not search.allow_partial:
            shard, reason = next(iter(lost.items()))
            others = f", and so did {len(lost) - 1} more" if len(lost) > 1 else ""
            raise ShardError(f"shard {shard} ({generation.index(shard)}) failed{others}: {reason}", lost)
    raise ShardError(trouble, dict.fromkeys(shards, trouble))


def _refusal(error: Any) -> QueryError:
    """An application may show this to its own callers, so it does not say where the cluster is."""
    return QueryError(f"the engine cannot run the query: {reason_of(error)}")


def _request(generation: Generation, search: Search, shards: Sequence[int]) -> tuple[Request, Sequence[int]]:
    """The request, and the shards that it reaches."""
    body = search.body_for(shards)
    names = [generation.index(shard) for shard in sorted(shards)]
    path = ",".join(names)
    if len(path) > _LONGEST_PATH:
        if len(shards) < generation.shards and "query" in body:
            body = {**body, "query": {"bool": {"must": body["query"], "filter": {"terms": {"_index": names}}}}}
        path, shards = f"{generation.prefix}.*", range(generation.shards)
    return Request("POST", f"/{path}/_search", body, _params(search), _socket_timeout(search)), shards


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
    lines = b"".join(_lines(generation, search, [shard], body) for shard, body in bodies.items())
    with tolerating(*_NO_MULTI_SEARCH):
        return list((yield Request("POST", "/_msearch", lines))["responses"])
    responses = []
    for shard, body in bodies.items():
        try:
            path, params = f"/{generation.index(shard)}/_search", _preference(search)
            responses.append((yield Request("POST", path, body, params, _socket_timeout(search))))
        except Fault as fault:
            if not fault.status:
                raise
            responses.append({"error": str(fault)})
    return responses
