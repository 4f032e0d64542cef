"""The cluster's nodes: a pool of connections to each, and health checks that tell a silent node from a slow request.

A node that owes a response and has sent none for a second gets a health check. A node that is only busy with a slow
search answers that at once. One that does not is *down*: it gets requests last, and is checked until it answers again.
The reads that wait for it move to another node. Writes keep waiting, since the node may have made them.
"""

import asyncio
import collections
import contextlib
import itertools
import logging
import math
import ssl
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from typing import TypeVar

from mico_os.proxy.http.client import Call, Request
from mico_os.proxy.http.connection import Connection
from mico_os.proxy.reporting.warnings import warn
from mico_os.records import Json

log = logging.getLogger(__name__)

T = TypeVar("T")

_CONNECT_SECONDS = 5
_IDLE_SECONDS = 30  # less than load balancers commonly keep a connection, so that none is reused as it closes
_QUIET_SECONDS = 1  # after which a node that owes a response is checked
_HEALTH_CHECK_SECONDS = 2  # longer than an ordinary pause for garbage collection
_HEALTH_CHECK = Request("HEAD", "/", [])  # any status will do, so it needs no credentials


class Node:
    def __init__(self, address: Json, tls: ssl.SSLContext | None, max_idle: int) -> None:
        self._host, self._port, self.prefix = address["host"], address["port"], address["url_prefix"]
        self._tls, self._max_idle = tls if address["use_ssl"] else None, max_idle
        host = f"[{self._host}]" if ":" in self._host else self._host
        self.name = host if self._port == (443 if self._tls else 80) else f"{host}:{self._port}"
        self._host_header = self.name.encode() if self.name.isascii() else self.name.encode("idna")
        self._idle = collections.deque[tuple[Connection, float]]()  # each with the time of its last use
        self._calls: set[Call] = set()
        self._asked_at = self._answered_at = -math.inf
        self.is_down = False

    async def connection(self) -> Connection:
        """An idle one, or a new one. Raises OSError."""
        self.close_expired()
        while self._idle:
            connection, _ = self._idle.pop()
            if not (connection.is_closed or connection.buffer):
                return connection
            connection.abort()
        try:
            return await self._connect()
        except OSError as error:
            self._mark_down(error.strerror or "no connection in time")
            raise

    async def _connect(self) -> Connection:
        loop, self._asked_at = asyncio.get_running_loop(), time.monotonic()
        async with asyncio.timeout(_CONNECT_SECONDS):
            return (await loop.create_connection(Connection, self._host, self._port, ssl=self._tls))[1]

    async def send(self, connection: Connection, request: Request, read_body: Callable[[Call], Awaitable[T]]) -> T:
        call, self._asked_at = Call(connection, request, self._host_header, self.prefix), time.monotonic()
        self._calls.add(call)
        try:
            await call.read_head()
            self._answered_at, self.is_down = time.monotonic(), False
            return await read_body(call)
        finally:
            self._calls.discard(call)
            if call.finish():
                self._idle.append((connection, time.monotonic()))
                if len(self._idle) > self._max_idle:
                    self._idle.popleft()[0].close()

    def close_expired(self) -> None:
        while self._idle and time.monotonic() > self._idle[0][1] + _IDLE_SECONDS:
            self._idle.popleft()[0].close()

    @property
    def needs_health_check(self) -> bool:
        owes_response = bool(self._calls) or self._asked_at > self._answered_at
        return self.is_down or (owes_response and time.monotonic() > self._answered_at + _QUIET_SECONDS)

    async def check_health(self) -> None:
        began = time.monotonic()
        with contextlib.suppress(OSError):
            async with asyncio.timeout(_HEALTH_CHECK_SECONDS):
                # A new connection, since an idle one may have been dropped on the way.
                with contextlib.closing(await self._connect()) as connection:
                    await self.send(connection, _HEALTH_CHECK, Call.read_some)
        if self._answered_at < began:
            self._mark_down("no response to a health check")

    def _mark_down(self, cause: str) -> None:
        if not self.is_down:
            warn(log, "the node %s is down: %s", self.name, cause)
        self.is_down = True

    def abort_reads(self) -> None:
        for call in self._calls:
            if call.request.is_repeatable and not call.is_relaying:
                call.abort()


class Nodes:
    def __init__(self, addresses: Sequence[Json], tls: ssl.SSLContext | None, max_idle: int) -> None:
        self.all = [Node(address, tls, max(max_idle // len(addresses), 1)) for address in addresses]
        self._turns = itertools.cycle(range(len(self.all)))

    def to_try(self) -> Iterator[Node]:
        """For one request: each node in turn, those that are down last, and one more for a stale connection's sake."""
        first = next(self._turns)
        tries = dict.fromkeys(self.all[first:] + self.all[:first], 0)
        for _ in range(len(tries) + 1):
            node = min(tries, key=lambda each: (tries[each] + each.is_down, each.is_down))
            tries[node] += 1
            yield node

    async def watch(self) -> None:
        """Until it is cancelled. A single node gets no health checks, since there is no other to turn to."""
        while True:
            await asyncio.sleep(_QUIET_SECONDS / 2)
            for node in self.all:
                node.close_expired()
            suspects = [node for node in self.all if node.needs_health_check and len(self.all) > 1]
            await asyncio.gather(*(node.check_health() for node in suspects))
            down = [node for node in suspects if node.is_down]
            if not all(node.is_down for node in self.all):
                for node in down:
                    node.abort_reads()
