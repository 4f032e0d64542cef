"""Accepts callers' connections, and gives their requests to a handler, one at a time for each connection."""

import asyncio
import contextlib
import logging
import socket
import ssl
import time
from collections.abc import Awaitable, Callable

from mico_os.proxy.exchange import BadRequest, Exchange, refusal
from mico_os.proxy.http.connection import Connection
from mico_os.proxy.http.message import Malformed, Message
from mico_os.proxy.reporting.warnings import log_internal_error, warn

log = logging.getLogger(__name__)

_ACCEPT_RETRY_SECONDS = 0.1  # after the system has refused, as when it is out of files or memory
_EVICTABLE_SECONDS = 5  # a connection that has been idle this long is unlikely to be used just as it is closed


class Server:
    """As on an engine, idle connections stay open, unless a caller past `max_connections` is waiting for room."""

    def __init__(
        self, handler: Callable[[Exchange], Awaitable[None]], tls: ssl.SSLContext | None, max_connections: int
    ) -> None:
        self._handler, self._tls = handler, tls
        self._max_connections, self._connection_ended = max_connections, asyncio.Event()
        self._tasks: set[asyncio.Task[None]] = set()
        self._idle: dict[Connection, float] = {}  # since when, the oldest first
        self._is_stopping = False

    async def accept(self, listener: socket.socket) -> None:
        """Until it is cancelled."""
        listener.setblocking(False)
        while True:
            try:
                accepted = await _next_connection(listener)
            except OSError as error:
                warn(log, "a connection could not be accepted: %s", error.strerror)
                await asyncio.sleep(_ACCEPT_RETRY_SECONDS)
            else:
                await self._wait_for_room()
                self._tasks.add(task := asyncio.create_task(self._serve(accepted)))
                task.add_done_callback(self._forget)

    async def drain(self, seconds: float) -> None:
        """Closes idle connections, and gives the requests under way this long to finish."""
        self._is_stopping = True
        for connection in self._idle:
            if not connection.buffer:
                connection.close()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=seconds)

    @property
    def _is_full(self) -> bool:
        return len(self._tasks) >= self._max_connections

    async def _wait_for_room(self) -> None:
        while self._is_full:
            oldest = next(iter(self._idle), None)
            if oldest and time.monotonic() > self._idle[oldest] + _EVICTABLE_SECONDS:
                oldest.close()
            self._connection_ended.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_EVICTABLE_SECONDS):
                    await self._connection_ended.wait()

    def _forget(self, task: asyncio.Task[None]) -> None:
        self._tasks.discard(task)
        self._connection_ended.set()

    def _keeps_connections(self) -> bool:
        """While it is full, each response ends its connection, so that those who wait get their turn."""
        return not (self._is_stopping or self._is_full)

    async def _serve(self, accepted: socket.socket) -> None:
        loop, connection = asyncio.get_running_loop(), Connection()
        try:
            await loop.connect_accepted_socket(lambda: connection, accepted, ssl=self._tls)
        except OSError:  # no TLS handshake
            return
        with contextlib.closing(connection), contextlib.suppress(ConnectionError):
            while await self._serve_request(connection) and not self._is_stopping:
                pass
            await connection.flush()

    async def _serve_request(self, connection: Connection) -> bool:
        """Returns whether the connection can take another."""
        self._idle[connection] = time.monotonic()
        try:
            exchange = Exchange(connection, await Message.read_head(connection), self._keeps_connections)
        except (BadRequest, Malformed) as error:
            connection.write(refusal(error))
            return False
        finally:
            del self._idle[connection]
        try:
            await self._handler(exchange)
        except BadRequest as error:
            if not exchange.has_begun:
                connection.write(refusal(error))
            return False
        except Exception as error:
            log_internal_error(log, "a request failed", error)
            if not exchange.has_begun:
                await exchange.refuse(500, "mico_os_exception", "a fault in mico-os; its log says which")
        return await exchange.finish()


async def _next_connection(listener: socket.socket) -> socket.socket:
    """The loop accepts one connection in each of its turns, which would keep a burst waiting behind a busy worker."""
    try:
        return listener.accept()[0]
    except BlockingIOError:
        return (await asyncio.get_running_loop().sock_accept(listener))[0]
