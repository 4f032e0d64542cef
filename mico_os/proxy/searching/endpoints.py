"""`_search`, `_count` and `_msearch`: each search goes to the shards if it can, and else to the source."""

import asyncio
import logging
import re
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from urllib.parse import urlencode

import msgspec

from mico_os.proxy.exchange import CallerLeft, Exchange, Headers, end_to_end
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.responses import as_the_source, encoded, presented, shards_of
from mico_os.proxy.searching.search_request import Presentation, count_in, parse, presentation_of, search_in
from mico_os.proxy.searching.served_index import ServedIndex
from mico_os.proxy.settings import ProxySettings
from mico_os.proxy.upstream import Unreachable, Upstream
from mico_os.records import Json, listed

log = logging.getLogger(__name__)

ENDPOINTS = ("_search", "_count", "_msearch")
_MARK = b"X-Mico-Served"
_JSON_TYPE = re.compile(rb"application/(vnd\.\w+\+)?(json|x-ndjson)\s*(;.*)?", re.IGNORECASE)
_OTHER_FORMAT = re.compile(rb"yaml|cbor|smile", re.IGNORECASE)
_OF_A_BODY = (b"content-length", b"content-encoding", b"accept-encoding")
_OF_COUNTS = {
    "ignore_unavailable",
    "allow_no_indices",
    "expand_wildcards",
    "preference",
    "pretty",
    "filter_path",
    "human",
}
_OF_MULTI_SEARCHES = {"typed_keys", "rest_total_hits_as_int", "pretty", "filter_path", "human", "error_trace"}
_OF_MULTI_SEARCHES |= {
    "search_type",
    "max_concurrent_searches",
    "max_concurrent_shard_requests",
    "pre_filter_shard_size",
}
_OF_THEIR_HEADS = {
    "preference",
    "search_type",
    "request_cache",
    "ignore_unavailable",
    "allow_no_indices",
    "expand_wildcards",
}
_MOST_MULTI_SEARCHES, _MULTI_SEARCHES_AT_ONCE = 100, 8


@dataclass
class _Part:
    """One search of an `_msearch`."""

    head: Json
    head_line: bytes
    body: bytes
    served: ServedIndex | None = None
    reason: str | None = None  # why the source answers it
    response: bytes = b""
    headers: Headers = field(default_factory=list)


class _Responses(msgspec.Struct):
    responses: list[msgspec.Raw]


def _marked(reason: str | None) -> Headers:
    return [(_MARK, b"shards" if reason is None else b"source; " + reason.encode())]


def _reason_of(error: Exception) -> str:
    if isinstance(error, Declined):
        return error.reason
    # A fault of ours must not fail a search. Its message is not logged, since it may quote the query.
    log.warning("the source answered a search after an internal %s", type(error).__name__)
    log.debug("the fault", exc_info=error)
    return "error"


class Endpoints:
    def __init__(self, settings: ProxySettings, served: Mapping[str, ServedIndex], upstream: Upstream) -> None:
        self._settings, self._served, self._upstream = settings, served, upstream

    async def answer(self, exchange: Exchange) -> None:
        *target, endpoint = exchange.parts
        name, began = "".join(target), time.perf_counter()
        if endpoint == "_msearch":
            return await self._multi_search(exchange, name)
        if (served := self._served.get(name)) is None:
            await self._upstream.relay(exchange, _marked("not served"), only_reads=True)
            return None
        try:
            params, reason = exchange.params, None
            if endpoint == "_count" and not params.keys() <= {*_OF_COUNTS, "q", "df", "default_operator", "analyzer"}:
                raise Declined("parameter")
            shown, body = presentation_of(params), parse(await _text_of(exchange))
            text, headers = await self._one(served, endpoint, body, params, shown, _onward_headers(exchange))
            text = presented(text, shown)
        except CallerLeft:
            raise
        except Exception as error:
            reason = _reason_of(error)
            await self._upstream.relay(exchange, _marked(reason), only_reads=True)
        else:
            await exchange.answer(200, headers + _marked(None), text)
        return served.meters.answered(reason, time.perf_counter() - began)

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
        result, theirs = await served.search(fresh, asked, headers, shown.typed_keys, multi=endpoint == "_msearch")
        if endpoint == "_count":
            response = {"count": result.total, "_shards": shards_of(fresh.copy_status)}
        else:
            response = as_the_source(result.raw, asked, shown, fresh.copy_status, 1000 * (time.perf_counter() - began))
        response |= {"status": 200} if endpoint == "_msearch" else {}
        return encoded(response, fresh.view.generation.prefix, fresh.copy_status.index), theirs

    async def _multi_search(self, exchange: Exchange, default: str) -> None:
        """Those that the shards do not answer go to the source together, as they were written."""
        began, parts = time.perf_counter(), list[_Part]()
        try:
            params = exchange.params
            if not params.keys() <= _OF_MULTI_SEARCHES:
                raise Declined("parameter")
            shown, headers = presentation_of(params), _onward_headers(exchange)
            parts = _parts_of(await _text_of(exchange))
            for part in parts:
                part.served = self._target(part.head, default)
            limit = asyncio.Semaphore(_MULTI_SEARCHES_AT_ONCE)
            await asyncio.gather(*(self._try_part(part, shown, headers, limit) for part in parts))
            others = [part for part in parts if part.reason]
            if len(others) == len(parts):
                raise Declined(others[0].reason or "")
            for part, response in zip(others, await self._from_source(exchange, others), strict=True):
                part.response = response
            took, responses = 1000 * (time.perf_counter() - began), b",".join(part.response for part in parts)
            text = presented(b'{"took":%d,"responses":[%b]}' % (took, responses), shown)
        except CallerLeft:
            raise
        except Exception as error:
            reason = _reason_of(error)
            for part in parts:
                part.reason = part.reason or reason
            await self._upstream.relay(exchange, _marked(reason), only_reads=True)
        else:
            theirs = next(part.headers for part in parts if not part.reason)
            await exchange.answer(200, theirs + _marked(others[0].reason if others else None), text)
        for part in parts:
            if part.served:
                part.served.meters.answered(part.reason, time.perf_counter() - began)

    async def _try_part(self, part: _Part, shown: Presentation, headers: Headers, limit: asyncio.Semaphore) -> None:
        try:
            if part.served is None:
                raise Declined("not served")
            options = {key: str(value).lower() for key, value in part.head.items() if key != "index"}
            if not options.keys() <= _OF_THEIR_HEADS or not part.body.strip():
                raise Declined("parameter")
            presentation_of(options)
            async with limit:
                answer = await self._one(part.served, "_msearch", parse(part.body), {}, shown, headers)
            part.response, part.headers = answer
        except Exception as error:
            part.reason = _reason_of(error)

    def _target(self, head: Json, default: str) -> ServedIndex | None:
        names = listed(head.get("index", default))
        return self._served.get(names[0]) if len(names) == 1 and isinstance(names[0], str) else None

    async def _from_source(self, exchange: Exchange, parts: list[_Part]) -> list[bytes]:
        if not parts:
            return []
        params = {key: value for key, value in exchange.params.items() if key not in ("pretty", "filter_path")}
        headers = end_to_end(exchange.headers, *_OF_A_BODY)
        lines = b"".join(b"%b\n%b\n" % (part.head_line, part.body) for part in parts)
        try:
            reply = await self._upstream.ask("POST", exchange.path, urlencode(params), headers, lines)
        except Unreachable:
            raise Declined("shard failure") from None
        if reply.status != 200:  # the whole request is refused, which the source must say itself
            raise Declined("clause")
        return list(map(bytes, msgspec.json.decode(reply.body, type=_Responses).responses))


async def _text_of(exchange: Exchange) -> bytes:
    if (text := await exchange.read_unpacked()) is None:
        raise Declined("body")
    is_json = _JSON_TYPE.fullmatch(exchange.by_name.get(b"content-type", b""))
    if (text and not is_json) or _OTHER_FORMAT.search(exchange.by_name.get(b"accept", b"")):
        raise Declined("media type")
    return text


def _onward_headers(exchange: Exchange) -> Headers:
    """The caller's, for a search of the shards. Their media types ask for the same form of response."""
    headers = end_to_end(exchange.headers, b"content-type", *_OF_A_BODY)
    given = exchange.by_name.get(b"content-type", b"")
    is_vendors = b"vnd." in given and _JSON_TYPE.fullmatch(given)
    accepted = exchange.by_name.get(b"accept", b"")
    kind = given if is_vendors else accepted if b"vnd." in accepted else b"application/json"
    return [*headers, (b"content-type", kind.replace(b"x-ndjson", b"json"))]


def _parts_of(text: bytes) -> list[_Part]:
    *lines, rest = text.split(b"\n")
    if rest or not lines or len(lines) % 2 or not lines[0].strip() or len(lines) > 2 * _MOST_MULTI_SEARCHES:
        raise Declined("body")
    return [_Part(parse(head.strip()), head, body) for head, body in zip(lines[::2], lines[1::2], strict=True)]
