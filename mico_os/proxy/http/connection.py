"""One TCP or TLS connection, with back-pressure in both directions."""

import asyncio
from collections.abc import Callable
from typing import cast

_MAX_UNREAD_BYTES = 1 << 18  # reading pauses above this, so a large body is never held whole


class Connection(asyncio.Protocol):
    """Unlike asyncio's streams, it tells of a close at once, and keeps what arrived before a reset."""

    def __init__(self) -> None:
        self.buffer = bytearray()
        self.is_closed = False
        self.on_close: Callable[[], object] | None = None
        self._loop = asyncio.get_running_loop()
        self._readable: asyncio.Future[None] | None = None
        self._writable: asyncio.Future[None] | None = None
        self._reading_is_paused = self._writing_is_paused = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def data_received(self, data: bytes) -> None:
        self.buffer += data
        if len(self.buffer) > _MAX_UNREAD_BYTES and not self._reading_is_paused:
            self._reading_is_paused = True
            self._transport.pause_reading()
        _wake(self._readable)

    def eof_received(self) -> None:
        """A peer that has closed its half has hung up. The engines see it so too."""
        self.connection_lost(None)

    def connection_lost(self, exc: Exception | None) -> None:
        self.is_closed = True
        on_close, self.on_close = self.on_close, None
        if on_close:
            on_close()
        _wake(self._readable)
        self.resume_writing()

    def pause_writing(self) -> None:
        self._writing_is_paused = True

    def resume_writing(self) -> None:
        self._writing_is_paused = False
        _wake(self._writable)

    async def receive(self) -> None:
        """Waits until the buffer has grown, or the connection has closed. After that, it raises ConnectionError."""
        if self.is_closed:
            raise ConnectionResetError
        self._readable = self._loop.create_future()
        await self._readable

    def take(self, size: int) -> bytes:
        """Removes up to `size` bytes from the buffer."""
        taken = bytes(self.buffer[:size])
        del self.buffer[:size]
        if self._reading_is_paused and len(self.buffer) <= _MAX_UNREAD_BYTES and not self.is_closed:
            self._reading_is_paused = False
            self._transport.resume_reading()
        return taken

    def write(self, data: bytes) -> None:
        """What is written to a closed connection is dropped."""
        if not (self.is_closed or self._transport.is_closing()):
            self._transport.write(data)

    async def drain(self) -> None:
        """Waits while the peer is too far behind."""
        if self._writing_is_paused:
            self._writable = self._loop.create_future()
            await self._writable

    async def flush(self) -> None:
        """Waits until the system has taken all that was written, so that the process may end."""
        if not self.is_closed and self._transport.get_write_buffer_size():
            self._transport.set_write_buffer_limits(high=1, low=0)
            await self.drain()

    def close(self) -> None:
        """What has been written is still sent."""
        self.is_closed = True
        self._transport.close()

    def abort(self) -> None:
        self.is_closed = True
        self._transport.abort()


def _wake(waiter: asyncio.Future[None] | None) -> None:
    if waiter and not waiter.done():
        waiter.set_result(None)
