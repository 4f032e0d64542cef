"""`_search`, `_count` and `_msearch`: each search goes to the shards if it can, and else to the source."""

import asyncio
import logging
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple
from urllib.parse import urlencode

import msgspec

from mico_os.proxy.exchange import BadRequest, Exchange, Headers
from mico_os.proxy.http.message import end_to_end
from mico_os.proxy.paging import later_pages
from mico_os.proxy.reporting.metrics import count_unserved
from mico_os.proxy.reporting.warnings import log_internal_error
from mico_os.proxy.searching.caller_connection import CallerConnection, SourceInTrouble
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.responses import encoded, presented, raw_responses, shards_of
from mico_os.proxy.searching.search_request import Presentation, count_in, parse, presentation_of, search_in
from mico_os.proxy.searching.served_index import ServedIndex
from mico_os.proxy.settings import ProxySettings
from mico_os.proxy.upstream import Unreachable, Upstream
from mico_os.records import Json, listed, without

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
_QUERY_PARAMS = {"q", "df", "default_operator", "analyzer"}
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


@dataclass(eq=False)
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


class _Answer(NamedTuple):
    text: bytes
    headers: Headers  # of the engine's response
    reason: str | None  # why the source gave it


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
            params = _params_of(exchange)
            if endpoint == "_count" and not params.keys() <= _COUNT_PARAMS | _QUERY_PARAMS:
                raise Declined("parameter")
            shown, body = presentation_of(params), parse(await _text_of(exchange))
            text, headers, reason = await self._one(served, endpoint, body, params, shown, _onward_headers(exchange))
            text = presented(text, shown)
        except BadRequest:
            raise
        except SourceInTrouble as trouble:
            (status, headers, text), reason = trouble.reply, later_pages.REASON
            await exchange.answer(status, headers + _served_header(reason), text)
        except Exception as error:
            reason = _reason_of(error, name)
            await self._upstream.relay(exchange, _served_header(reason))
        else:
            await exchange.answer(200, headers + _served_header(reason), text)
        return served.meters.answered(reason, time.perf_counter() - began)

    async def _one(
        self,
        served: ServedIndex,
        endpoint: str,
        body: Json,
        params: dict[str, str],
        shown: Presentation,
        headers: Headers,
    ) -> _Answer:
        connection = CallerConnection(self._upstream, headers, shown.typed_keys)
        if endpoint == "_count":
            result, fresh = await served.count(count_in(body, params, shown), connection)
            text = msgspec.json.encode({"count": result.total, "_shards": shards_of(fresh.copy_status)})
            return _Answer(text, connection.response_headers, None)
        asked = search_in(body, params, shown, self._settings.exact_totals)
        asked = asked._replace(is_multi_search=endpoint == "_msearch")
        status = {"status": 200} if asked.is_multi_search else {}
        if later_pages.is_later_page(asked):
            text = msgspec.json.encode(await served.later_page(asked, connection, shown) | status)
            return _Answer(text, connection.response_headers, later_pages.REASON)
        response, fresh = await served.search(asked, connection)
        text = encoded(response | status, fresh.view.generation.prefix, fresh.copy_status.index)
        return _Answer(text, connection.response_headers, None)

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
            others = [part for part in parts if not part.response]
            if len(others) == len(parts):
                raise Declined(others[0].reason or "")
            for part, response in zip(others, await self._from_source(exchange, others), strict=True):
                part.response = response
            took, responses = 1000 * (time.perf_counter() - began), b",".join(part.response for part in parts)
            text = presented(b'{"took":%d,"responses":[%b]}' % (took, responses), shown)
        except BadRequest:
            raise
        except SourceInTrouble as trouble:
            status, engine_headers, text = trouble.reply
            await exchange.answer(status, engine_headers + _served_header(others[0].reason), text)
        except Exception as error:
            reason = _reason_of(error, default if default in self._served else "_msearch")
            for part in parts:
                part.reason = part.reason or reason
            status = await self._upstream.relay(exchange, _served_header(reason))
        else:
            engine_headers = next(part.headers for part in parts if part not in others)
            first_reason = next(filter(None, (part.reason for part in parts)), None)
            await exchange.answer(200, engine_headers + _served_header(first_reason), text)
        for part in parts:
            if part.served:
                part.served.meters.answered(part.reason, time.perf_counter() - began)
            else:
                count_unserved(part.index, succeeded=status == 200)

    async def _try_part(self, part: _Part, shown: Presentation, headers: Headers, limit: asyncio.Semaphore) -> None:
        try:
            if part.served is None:
                raise Declined("not served")
            given = without(part.head, "index")
            options = {key: value if isinstance(value, str) else str(value).lower() for key, value in given.items()}
            if not options.keys() <= _PART_OPTIONS or not part.body.strip():
                raise Declined("parameter")
            shown = shown._replace(source_params=shown.source_params | presentation_of(options).source_params)
            async with limit:
                answer = await self._one(part.served, "_msearch", parse(part.body), {}, shown, headers)
            part.response, part.headers, part.reason = answer
        except SourceInTrouble as trouble:
            (_, part.headers, part.response), part.reason = trouble.reply, later_pages.REASON
        except Exception as error:
            part.reason = _reason_of(error, part.index)

    async def _from_source(self, exchange: Exchange, parts: list[_Part]) -> list[bytes]:
        if not parts:
            return []
        params = without(exchange.target.params, "pretty", "filter_path")
        headers = end_to_end(exchange.headers, *_BODY_HEADERS)
        lines = b"".join(b"%b\n%b\n" % (part.head_line, part.body) for part in parts)
        try:
            reply = await self._upstream.ask("POST", exchange.target.path, urlencode(params), headers, lines)
        except Unreachable:
            raise Declined("shard failure") from None
        if reply.status == 429 or reply.status >= 500:
            raise SourceInTrouble(reply)
        if reply.status != 200:  # the whole request is refused, which the source must say itself
            raise Declined("clause")
        return raw_responses(reply.body)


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
