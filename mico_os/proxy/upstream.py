"""Sends callers' requests to the cluster. It holds none of the proxy's credentials, and knows no other address."""

import asyncio
import contextlib
import itertools
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import replace
from typing import NamedTuple

import aiohttp
from multidict import CIMultiDict
from yarl import URL

from mico_os.engines.auth import Auth, with_environment
from mico_os.engines.opensearch.transport_options import tls_context, transport_options
from mico_os.proxy.exchange import Exchange, Headers, end_to_end

_CONNECT_SECONDS = 5
_AVOIDED_SECONDS = 10  # for which a node that could not be reached comes last
_IDLE_SECONDS = 30  # less than load balancers commonly keep a connection, so that none is reused as it closes


class Unreachable(Exception):
    pass


class Reply(NamedTuple):
    status: int
    headers: Headers
    body: bytes


class Upstream:
    """Made on the loop that uses it."""

    def __init__(self, url: str, auth: Auth) -> None:
        hosts = transport_options(url, auth).arguments["hosts"]
        self._nodes = [
            (
                URL.build(scheme="https" if each["use_ssl"] else "http", host=each["host"], port=each["port"]),
                each["url_prefix"],
            )
            for each in hosts
        ]
        self._turn, self._avoided = itertools.count(), [0.0] * len(hosts)
        trust = replace(with_environment(auth), client_cert=None, client_key=None)  # a certificate signs in, too
        self._session = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(
                limit=0,
                keepalive_timeout=_IDLE_SECONDS,
                ssl=tls_context(trust) if any(each["use_ssl"] for each in hosts) else True,
            ),
            timeout=aiohttp.ClientTimeout(sock_connect=_CONNECT_SECONDS),
            auto_decompress=False,
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type", "User-Agent"),
            max_line_size=1 << 16,
            max_field_size=1 << 16,
        )

    async def _open(
        self, method: str, path: str, query: str, headers: Headers, body: bytes | AsyncIterator[bytes], repeatable: bool
    ) -> aiohttp.ClientResponse:
        """Another node is tried where nothing was sent, or where the request only reads."""
        count, first, now = len(self._nodes), next(self._turn), time.monotonic()
        order = sorted(((first + step) % count for step in range(count)), key=lambda node: self._avoided[node] > now)
        named = CIMultiDict((name.decode("latin-1"), value.decode(errors="surrogateescape")) for name, value in headers)
        for node in order + order[:1] * repeatable:
            origin, prefix = self._nodes[node]
            url = URL.build(
                scheme=origin.scheme,
                authority=origin.raw_authority,
                path=prefix + path,
                query_string=query,
                encoded=True,
            )
            try:
                return await self._session.request(method, url, headers=named, data=body or None, allow_redirects=False)
            except (aiohttp.ClientConnectorError, aiohttp.ConnectionTimeoutError):
                self._avoided[node] = time.monotonic() + _AVOIDED_SECONDS
            except (aiohttp.ClientError, OSError):
                if not repeatable:
                    break
        raise Unreachable

    async def ask(self, method: str, path: str, query: str, headers: Headers, body: bytes = b"") -> Reply:
        """A request that only reads, with its whole response."""
        try:
            async with await self._open(method, path, query, headers, body, repeatable=True) as response:
                kept = end_to_end(response.raw_headers, b"content-length")
                return Reply(response.status, kept, await response.read())
        except (aiohttp.ClientError, OSError):
            raise Unreachable from None

    async def relay(
        self,
        exchange: Exchange,
        added: Headers,
        only_reads: bool = False,
        before_answering: Callable[[int], Awaitable[None]] | None = None,
    ) -> int:
        """Pass a request on as it is, and its response back as it comes. Returns the status."""
        if ".." in exchange.parts and any(prefix for _, prefix in self._nodes):
            await exchange.refuse(400, "illegal_argument_exception", "the path would lead out of the cluster's own")
            return 400
        body, headers = exchange.onward_body(), end_to_end(exchange.headers)
        try:
            repeatable = only_reads and isinstance(body, bytes)
            response = await self._open(exchange.method, exchange.path, exchange.query, headers, body, repeatable)
        except Unreachable:
            if before_answering:
                await before_answering(502)  # a write may have been made all the same
            await exchange.refuse(502, "mico_os_exception", "mico-os cannot reach the cluster", added)
            return 502
        async with response:
            if before_answering:
                await before_answering(response.status)
            await exchange.begin(response.status, end_to_end(response.raw_headers) + added)
            # A response that breaks off is left unfinished, so that the caller sees that it did.
            with contextlib.suppress(aiohttp.ClientError, OSError, asyncio.IncompleteReadError):
                while True:
                    chunk = await response.content.readany()
                    await exchange.write(chunk, last=response.content.at_eof())
                    if response.content.at_eof():
                        break
        return response.status

    async def close(self) -> None:
        await self._session.close()
