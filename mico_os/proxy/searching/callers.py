"""Whether a caller may be answered from the copy: only if the cluster shows them all of it, and all of its source.

No engine has an API for that which every role may call. So the caller's own credentials are tried on a few requests
that rules for documents or fields would refuse or change, and the responses are compared with the proxy's own.
"""

import asyncio
import collections
import hashlib
import re
import time
from typing import Any, NamedTuple
from urllib.parse import quote, urlencode

import cachetools
import orjson

from mico_os.engines.opensearch.cluster import Cluster, encode
from mico_os.engines.steps import Request
from mico_os.errors import MicoError
from mico_os.generations.view import View
from mico_os.proxy.exchange import Headers
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.upstream import Unreachable, Upstream

_VALID_SECONDS = 10  # for which a check holds, so a change of roles takes this long to show
_RENEW_SECONDS = 7  # after which a caller who still searches is checked again, in the background
_MAX_CALLERS = 1000  # in the cache. Far more than can be checked while one check holds
_CHECKS_PER_SECOND = 5  # past this, as where each request has a new token, the source answers
_SAMPLE_SECONDS, _MAX_SAMPLED_FIELDS = 600, 200  # finding the sample documents takes a search for each field
_MAY_BE_CREDENTIAL = re.compile(rb".*(auth|cookie|token|key|user|role|tenant|impersonat|runas|jwt).*")
_NEVER_CREDENTIAL = re.compile(
    rb"accept.*|content-.*|user-agent|baggage|newrelic|cache-control|date|x-(b3|datadog|elastic-client)-.*"
    rb"|.*(trace|span|opaque|request-id|correlation).*"
)
_JSON = [(b"content-type", b"application/json")]


class Clearance(NamedTuple):
    checked_at: float
    searches: bool = False
    multi_searches: bool = False


class Callers:
    """Checks the callers of one served index, and caches the outcomes."""

    def __init__(self, name: str, cluster: Cluster, upstream: Upstream) -> None:
        self._path, self._cluster, self._upstream = quote(name, safe=""), cluster, upstream
        self._clearances = cachetools.LRUCache[bytes, Clearance](_MAX_CALLERS)
        self._checking: dict[bytes, asyncio.Task[Clearance]] = {}
        self._recent_checks: collections.deque[float] = collections.deque(maxlen=_CHECKS_PER_SECOND)
        self._sample: tuple[list[str], str, float] = [], "", 0.0

    def _credentials(self, headers: Headers) -> Headers | None:
        """The headers that may say who the caller is. None where the cluster cannot tell them from the proxy."""
        if self._cluster.signs_in:
            return [(name, value) for name, value in headers if not _NEVER_CREDENTIAL.fullmatch(name)]
        return [each for each in headers if _MAY_BE_CREDENTIAL.fullmatch(each[0]) and each[0] != b"user-agent"] or None

    def identity(self, headers: Headers) -> list[tuple[bytes, bytes]]:
        """What tells one caller from another. It holds credentials, so only its hash may be kept."""
        return sorted(self._credentials(headers) or ())

    def was_cleared(self, headers: Headers, view: View) -> bool:
        """Whether the caller passed their last check, however long ago that was."""
        credentials = self._credentials(headers)
        return credentials is None or self._clearances.get(_cache_key(credentials, view), Clearance(0)).searches

    async def require_clearance(self, headers: Headers, view: View, multi: bool) -> None:
        if (credentials := self._credentials(headers)) is None:
            return
        if any(value.startswith(b"AWS4-") for _, value in credentials):
            raise Declined("caller")  # a signature holds for one request
        key, now = _cache_key(credentials, view), time.monotonic()
        clearance = self._clearances.get(key, Clearance(-_VALID_SECONDS * 2.0))
        is_due, checks = now > clearance.checked_at + _RENEW_SECONDS, self._recent_checks
        if is_due and key not in self._checking and not (len(checks) == checks.maxlen and checks[0] > now - 1):
            checks.append(now)
            self._checking[key] = asyncio.create_task(self._check(key, credentials, view))
        if now > clearance.checked_at + _VALID_SECONDS:
            clearance = await asyncio.shield(self._checking[key]) if key in self._checking else Clearance(now)
        if not (clearance.multi_searches if multi else clearance.searches):
            raise Declined("caller")

    async def _check(self, key: bytes, headers: Headers, view: View) -> Clearance:
        clearance = Clearance(time.monotonic())
        try:
            async with asyncio.timeout(_VALID_SECONDS):
                ids = await asyncio.to_thread(self._sample_ids, view)
                probes = [each for index in (self._path, f"{view.generation.prefix}.*") for each in _probes(index, ids)]
                for probe in probes:
                    if not await self._gets_same_response(headers, probe):
                        break
                else:
                    lines = b'{}\n{"size":0,"query":{"match_none":{}}}\n'
                    reply = await self._upstream.ask("POST", f"/{self._path}/_msearch", "", headers + _JSON, lines)
                    may_multi_search = reply.status == 200 and b'"error"' not in reply.body
                    clearance = Clearance(clearance.checked_at, True, may_multi_search)
        except (MicoError, TimeoutError, Unreachable, ValueError):
            pass
        finally:
            del self._checking[key]
        self._clearances[key] = clearance
        return clearance

    async def _gets_same_response(self, headers: Headers, probe: Request) -> bool:
        for _ in range(2):  # a write may come between the two
            body = encode(probe.body) if probe.body else b""
            reply = await self._upstream.ask(
                probe.method, probe.path, urlencode(probe.params or {}), headers + _JSON, body
            )
            if reply.status != 200:
                return False
            ours = await asyncio.to_thread(self._cluster.send, probe, True)
            if _comparable(orjson.loads(reply.body)) == _comparable(ours):
                return True
        return False

    def _sample_ids(self, view: View) -> list[str]:
        """The id of a document for each string field, since a masked field shows only in its values."""
        ids, generation, found_at = self._sample
        if generation != view.generation.id or time.monotonic() > found_at + _SAMPLE_SECONDS:
            lines = []
            for field in view.bundle.catalog.of_kind("text", "keyword", "other")[:_MAX_SAMPLED_FIELDS]:
                query: Any = {"exists": {"field": field.name}}
                query = {"nested": {"path": field.nested, "query": query}} if field.nested else query
                lines += [{}, {"query": query, "size": 1, "terminate_after": 1, "_source": False}]
            request = Request("POST", f"/{self._path}/_msearch", b"".join(encode(line) + b"\n" for line in lines))
            responses = self._cluster.send(request)["responses"]
            ids = sorted({hit["_id"] for each in responses for hit in each.get("hits", {}).get("hits", ())})
            self._sample = ids, view.generation.id, time.monotonic()
        return ids


def _cache_key(headers: Headers, view: View) -> bytes:
    """A digest, so that no credentials are kept."""
    return hashlib.sha256(repr((view.generation.id, sorted(headers))).encode()).digest()


def _probes(index: str, ids: list[str]) -> list[Request]:
    """Requests that reveal security rules: document rules forbid `profile`, and field rules change the responses."""
    body = {"query": {"ids": {"values": ids}}, "size": len(ids), "profile": True}
    return [
        Request("POST", f"/{index}/_search", body, {"filter_path": "hits.hits._id,hits.hits._source,_shards.failed"}),
        Request("GET", f"/{index}/_field_caps", None, {"fields": "*", "filter_path": "fields.*.*.type"}),
    ]


def _comparable(response: Any) -> Any:
    hits = {hit["_id"]: hit.get("_source") for hit in response.get("hits", {}).get("hits", ())}
    return hits, response.get("fields"), response.get("_shards")
