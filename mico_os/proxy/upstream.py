"""Sends callers' requests to the cluster. It holds none of the proxy's credentials, and knows no other address."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar
from urllib.parse import unquote

from mico_os.engines.auth import Auth, with_environment
from mico_os.engines.opensearch.transport_options import tls_context, transport_options
from mico_os.proxy.exchange import BadRequest, Exchange, Headers
from mico_os.proxy.http.client import Call, Request
from mico_os.proxy.http.message import end_to_end
from mico_os.proxy.http.nodes import Nodes

T = TypeVar("T")

_READS_BY_POST = {"_search", "_msearch", "_count", "_mget", "_field_caps", "_termvectors", "_mtermvectors", "_analyze"}
_BEFORE_AN_ID = {"_doc", "_create", "_update", "_scripts", "_template", "_index_template", "_snapshot", "_alias"}


class Unreachable(Exception):
    pass


class Reply(NamedTuple):
    status: int
    headers: Headers
    body: bytes


def only_reads(method: str, parts: list[str]) -> bool:
    """Whether a request can be repeated or dropped without harm. A scroll cannot: each request moves it on."""
    if "_search" in parts and "scroll" in parts[1:]:
        return False
    if method == "POST" and 0 < len(parts) <= 2:
        return parts[-1] in _READS_BY_POST and parts[0] not in _BEFORE_AN_ID
    return method in ("GET", "HEAD", "OPTIONS")


class Upstream:
    """Requests past `max_requests` wait for their turn. Cancelling one closes its connection to the node."""

    def __init__(self, url: str, auth: Auth, max_requests: int) -> None:
        hosts = transport_options(url, auth).arguments["hosts"]
        trust = replace(with_environment(auth), client_cert=None, client_key=None)  # a certificate is a credential
        tls = tls_context(trust) if any(each["use_ssl"] for each in hosts) else None
        self.nodes = Nodes(hosts, tls, max_idle=max_requests)
        self._has_prefix = any(node.prefix for node in self.nodes.all)
        self._slots = asyncio.Semaphore(max_requests)

    async def _send(self, request: Request, read_body: Callable[[Call], Awaitable[T]]) -> T:
        """Another node is tried where nothing was sent, or where the request can be repeated."""
        async with self._slots:
            for node in self.nodes.to_try():
                try:
                    connection = await node.connection()
                except OSError:
                    continue
                try:
                    return await node.send(connection, request, read_body)
                except ConnectionError:
                    if not request.is_repeatable:
                        break
        raise Unreachable

    async def ask(self, method: str, path: str, query: str, headers: Headers, body: bytes = b"") -> Reply:
        """Sends a request that only reads, and returns its whole response. `headers` must not give a length."""
        return await self._send(Request(method, f"{path}?{query}" if query else path, headers, body), _whole_reply)

    async def relay(
        self, exchange: Exchange, added: Headers, before_answering: Callable[[int], Awaitable[None]] | None = None
    ) -> int:
        """Passes a request on as it is, and its response back as it comes. Returns the status.

        When the caller hangs up, so do we, and the engine does what it would have done without us. But a write is
        first sent whole, and `before_answering` is always called.
        """
        target = exchange.target
        if self._has_prefix and (not target.path.startswith("/") or ".." in unquote(target.path).split("/")):
            raise BadRequest("the path would lead out of the cluster's own")
        is_read = only_reads(exchange.method, target.parts)
        if is_read:
            await exchange.read()  # a body that is held whole can be sent again
            if not before_answering:
                exchange.cancel_on_hang_up()
        body, headers = await exchange.body_to_forward(), end_to_end(exchange.headers, b"content-length")
        request = Request(exchange.method, target.raw, headers, body, is_read and isinstance(body, bytes))
        if not before_answering:
            request = request._replace(on_sent=exchange.cancel_on_hang_up)

        async def pass_back(call: Call) -> int:
            call.is_relaying = True
            if before_answering:
                await before_answering(call.status)
                exchange.cancel_on_hang_up()
            exchange.begin(call.status, end_to_end(call.headers) + added)
            # A response that breaks off is left unfinished, so that the caller sees that it did.
            with contextlib.suppress(ConnectionError):
                while True:
                    await exchange.write(await call.read_some(), last=call.is_complete)
                    if call.is_complete:
                        break
            return call.status

        try:
            return await self._send(request, pass_back)
        except Unreachable:
            if before_answering:
                await before_answering(502)  # a write may have been made all the same
            await exchange.refuse(502, "mico_os_exception", "mico-os cannot reach the cluster", added)
            return 502


async def _whole_reply(call: Call) -> Reply:
    pieces = []
    while not call.is_complete:
        pieces.append(await call.read_some())
    return Reply(call.status, end_to_end(call.headers, b"content-length"), b"".join(pieces))
