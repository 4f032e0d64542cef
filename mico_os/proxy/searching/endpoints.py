"""`_search`, `_count` and `_msearch`: each search goes to the shards if it can, and else to the source."""

import asyncio
import contextlib
import logging
import re
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from urllib.parse import urlencode

import msgspec

from mico_os.proxy.exchange import BadRequest, Exchange, Headers
from mico_os.proxy.http.message import end_to_end
from mico_os.proxy.reporting.metrics import count_unserved
from mico_os.proxy.reporting.repeats import log_internal_error
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.fallback_budget import FallbackBudget
from mico_os.proxy.searching.responses import as_the_source, encoded, presented, shards_of
from mico_os.proxy.searching.search_request import Presentation, count_in, parse, presentation_of, search_in
from mico_os.proxy.searching.served_index import ServedIndex
from mico_os.proxy.settings import ProxySettings
from mico_os.proxy.upstream import Reply, Unreachable, Upstream
from mico_os.records import Json, listed

log = logging.getLogger(__name__)

ENDPOINTS = ("_search", "_count", "_msearch")
_SERVED_HEADER = b"X-Mico-Served"
_JSON_TYPE = re.compile(rb"application/(vnd\.\w+\+)?(json|x-ndjson)\s*(;.*)?", re.IGNORECASE)
_OTHER_FORMAT = re.compile(rb"yaml|cbor|smile", re.IGNORECASE)
_BODY_HEADERS = (b"content-length", b"content-encoding", b"accept-encoding")
_COUNT_PARAMS = {
    "ignore_unavailable",
    "allow_no_indices",
    "expand_wildcards",
    "preference",
    "pretty",
    "filter_path",
    "human",
}
_MULTI_SEARCH_PARAMS = {"typed_keys", "rest_total_hits_as_int", "pretty", "filter_path", "human", "error_trace"}
_MULTI_SEARCH_PARAMS |= {
    "search_type",
    "max_concurrent_searches",
    "max_concurrent_shard_requests",
    "pre_filter_shard_size",
}
_PART_OPTIONS = {
    "preference",
    "search_type",
    "request_cache",
    "ignore_unavailable",
    "allow_no_indices",
    "expand_wildcards",
}
_MAX_PARTS, _PARTS_AT_ONCE = 100, 8  # of one `_msearch`, so that it cannot take a worker for itself
# Searches of the shards in flight in one worker. Passing a search on costs the worker far less than routing it, so
# under a burst the source takes the rest, and no queue grows here.
_MAX_IN_FLIGHT = 128


@dataclass
class _Part:
    """One search of an `_msearch`."""

    head: Json
    head_line: bytes
    body: bytes
    index: str  # as it was asked for
    served: ServedIndex | None = None
    reason: str | None = None  # why the source answers it
    response: bytes = b""
    headers: Headers = field(default_factory=list)


class _Responses(msgspec.Struct):
    responses: list[msgspec.Raw]


class _SourceInTrouble(Exception):
    """It refused a part of an `_msearch` for lack of capacity, so it must not be sent the whole as well."""

    def __init__(self, reply: Reply) -> None:
        self.reply = reply


def _served_header(reason: str | None) -> Headers:
    return [(_SERVED_HEADER, b"shards" if reason is None else b"source; " + reason.encode())]


def _reason_of(error: Exception, index: str) -> str:
    """Why the source answers. A fault of ours must not fail a search."""
    if isinstance(error, Declined):
        return error.reason
    log_internal_error(log, f"{index}: the source answered a search", error)
    return "error"


class Endpoints:
    def __init__(self, settings: ProxySettings, served: Mapping[str, ServedIndex], upstream: Upstream) -> None:
        self._settings, self._served, self._upstream = settings, served, upstream
        self._budgets = {name: FallbackBudget() for name in served}
        self._in_flight = 0

    async def answer(self, exchange: Exchange) -> None:
        *names, endpoint = exchange.target.parts
        name, began = "".join(names), time.perf_counter()
        exchange.cancel_on_hang_up()
        if endpoint == "_msearch":
            return await self._multi_search(exchange, name)
        if (served := self._served.get(name)) is None:
            status = await self._upstream.relay(exchange, _served_header("not served"))
            return count_unserved(name or "_all", succeeded=status == 200)
        try:
            params, reason = _params_of(exchange), None
            if endpoint == "_count" and not params.keys() <= {
                *_COUNT_PARAMS,
                "q",
                "df",
                "default_operator",
                "analyzer",
            }:
                raise Declined("parameter")
            shown, body = presentation_of(params), parse(await _text_of(exchange))
            text, headers = await self._one(served, endpoint, body, params, shown, _onward_headers(exchange))
            text = presented(text, shown)
        except BadRequest:
            raise
        except Exception as error:
            reason = _reason_of(error, name)
            await self._upstream.relay(exchange, _served_header(reason))
        else:
            await exchange.answer(200, headers + _served_header(None), text)
        return served.meters.answered(reason, time.perf_counter() - began)

    @contextlib.contextmanager
    def _admitted(self, served: ServedIndex) -> Iterator[None]:
        """Around a search of the shards. Raises Declined where this worker or the cluster has no room for one."""
        if self._in_flight >= _MAX_IN_FLIGHT:
            raise Declined("busy")
        self._in_flight += 1
        try:
            with self._budgets[served.name].attempt():
                yield
        finally:
            self._in_flight -= 1

    async def _one(
        self,
        served: ServedIndex,
        endpoint: str,
        body: Json,
        params: dict[str, str],
        shown: Presentation,
        headers: Headers,
    ) -> tuple[bytes, Headers]:
        began, fresh = time.perf_counter(), served.freshness.fresh()
        if endpoint == "_count":
            asked = count_in(body, params, shown)
        else:
            asked = search_in(body, params, shown, fresh.copy_status.window, self._settings.exact_totals)
        with self._admitted(served):
            result, engine_headers = await served.search(
                fresh, asked, headers, shown.typed_keys, multi=endpoint == "_msearch"
            )
        if endpoint == "_count":
            response = {"count": result.total, "_shards": shards_of(fresh.copy_status)}
        else:
            response = as_the_source(result.raw, asked, shown, fresh.copy_status, 1000 * (time.perf_counter() - began))
        response |= {"status": 200} if endpoint == "_msearch" else {}
        return encoded(response, fresh.view.generation.prefix, fresh.copy_status.index), engine_headers

    async def _multi_search(self, exchange: Exchange, default: str) -> None:
        """The searches that the shards do not answer go to the source together, as they were written."""
        began, parts, status = time.perf_counter(), list[_Part](), 200
        try:
            params = _params_of(exchange)
            if not params.keys() <= _MULTI_SEARCH_PARAMS:
                raise Declined("parameter")
            shown, headers = presentation_of(params), _onward_headers(exchange)
            parts = _parts_of(await _text_of(exchange), default)
            for part in parts:
                part.served = self._served.get(part.index)
            limit = asyncio.Semaphore(_PARTS_AT_ONCE)
            await asyncio.gather(*(self._try_part(part, shown, headers, limit) for part in parts))
            others = [part for part in parts if part.reason]
            if len(others) == len(parts):
                raise Declined(others[0].reason or "")
            for part, response in zip(others, await self._from_source(exchange, others), strict=True):
                part.response = response
            took, responses = 1000 * (time.perf_counter() - began), b",".join(part.response for part in parts)
            text = presented(b'{"took":%d,"responses":[%b]}' % (took, responses), shown)
        except BadRequest:
            raise
        except _SourceInTrouble as trouble:
            status, engine_headers, text = trouble.reply
            await exchange.answer(status, engine_headers + _served_header(others[0].reason), text)
        except Exception as error:
            reason = _reason_of(error, default if default in self._served else "_msearch")
            for part in parts:
                part.reason = part.reason or reason
            status = await self._upstream.relay(exchange, _served_header(reason))
        else:
            engine_headers = next(part.headers for part in parts if not part.reason)
            await exchange.answer(200, engine_headers + _served_header(others[0].reason if others else None), text)
        for part in parts:
            if part.served:
                part.served.meters.answered(part.reason, time.perf_counter() - began)
            else:
                count_unserved(part.index, succeeded=status == 200)

    async def _try_part(self, part: _Part, shown: Presentation, headers: Headers, limit: asyncio.Semaphore) -> None:
        try:
            if part.served is None:
                raise Declined("not served")
            options = {key: str(value).lower() for key, value in part.head.items() if key != "index"}
            if not options.keys() <= _PART_OPTIONS or not part.body.strip():
                raise Declined("parameter")
            presentation_of(options)
            async with limit:
                answer = await self._one(part.served, "_msearch", parse(part.body), {}, shown, headers)
            part.response, part.headers = answer
        except Exception as error:
            part.reason = _reason_of(error, part.index)

    async def _from_source(self, exchange: Exchange, parts: list[_Part]) -> list[bytes]:
        if not parts:
            return []
        params = {key: value for key, value in exchange.target.params.items() if key not in ("pretty", "filter_path")}
        headers = end_to_end(exchange.headers, *_BODY_HEADERS)
        lines = b"".join(b"%b\n%b\n" % (part.head_line, part.body) for part in parts)
        try:
            reply = await self._upstream.ask("POST", exchange.target.path, urlencode(params), headers, lines)
        except Unreachable:
            raise Declined("shard failure") from None
        if reply.status == 429 or reply.status >= 500:
            raise _SourceInTrouble(reply)
        if reply.status != 200:  # the whole request is refused, which the source must say itself
            raise Declined("clause")
        return list(map(bytes, msgspec.json.decode(reply.body, type=_Responses).responses))


def _params_of(exchange: Exchange) -> dict[str, str]:
    if not exchange.target.is_plain:
        raise Declined("parameter")
    return exchange.target.params


async def _text_of(exchange: Exchange) -> bytes:
    if (text := await exchange.read_decompressed()) is None:
        raise Declined("body")
    is_json = _JSON_TYPE.fullmatch(exchange.by_name.get(b"content-type", b""))
    if (text and not is_json) or _OTHER_FORMAT.search(exchange.by_name.get(b"accept", b"")):
        raise Declined("media type")
    return text


def _onward_headers(exchange: Exchange) -> Headers:
    """The caller's headers, for a search of the shards. A vendor's media type is kept: it shapes the response."""
    headers = end_to_end(exchange.headers, b"content-type", *_BODY_HEADERS)
    given = exchange.by_name.get(b"content-type", b"")
    is_vendors = b"vnd." in given and _JSON_TYPE.fullmatch(given)
    accepted = exchange.by_name.get(b"accept", b"")
    kind = given if is_vendors else accepted if b"vnd." in accepted else b"application/json"
    return [*headers, (b"content-type", kind.replace(b"x-ndjson", b"json"))]


def _parts_of(text: bytes, default_index: str) -> list[_Part]:
    *lines, rest = text.split(b"\n")
    if rest or not lines or len(lines) % 2 or not lines[0].strip() or len(lines) > 2 * _MAX_PARTS:
        raise Declined("body")
    parts = []
    for head_line, body in zip(lines[::2], lines[1::2], strict=True):
        head = parse(head_line.strip())
        names = listed(head.get("index", default_index))
        index = ",".join(each if isinstance(each, str) else "?" for each in names)
        parts.append(_Part(head, head_line, body, index or "_all"))
    return parts
