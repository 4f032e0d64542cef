"""Sends one request on a connection to a node, and reads its response."""

import asyncio
import re
from collections.abc import AsyncIterator, Callable
from typing import NamedTuple

from mico_os.proxy.http.connection import Connection
from mico_os.proxy.http.message import CHUNKED, LAST_CHUNK, Headers, Malformed, Message, chunk_of, has_body, head_of

_STATUS_LINE = re.compile(rb"HTTP/1\.([01]) ([1-9]\d\d)(?: .*)?")


class Stream(NamedTuple):
    """A body that is still arriving."""

    pieces: AsyncIterator[bytes]
    length: int | None


class Request(NamedTuple):
    method: str
    target: str  # one character for each byte
    headers: Headers  # without Host and the body's length
    body: bytes | Stream = b""
    is_repeatable: bool = True
    on_sent: Callable[[], None] = lambda: None


class Call:
    """One request and its response. A connection that fails raises ConnectionError."""

    def __init__(self, connection: Connection, request: Request, host: bytes, prefix: str) -> None:
        self._connection, self.request = connection, request
        self._upload: asyncio.Task[None] | None = None
        self._is_sent = self._keeps_alive = self._ends_at_close = self.is_complete = False
        self.is_relaying = False  # the caller has a part of the response, so it is too late to ask another node
        self.status = 0
        self.headers: Headers = []
        body, headers = request.body, [(b"host", host), *request.headers]
        first_line = f"{request.method} {prefix}{request.target} HTTP/1.1".encode("latin-1")
        if isinstance(body, Stream):
            headers.append(CHUNKED if body.length is None else (b"content-length", b"%d" % body.length))
            connection.write(head_of(first_line, headers))
            # A task, because a node may answer before it has read the body, as when that is too large.
            self._upload = asyncio.create_task(self._send_stream(body))
            return
        if body or request.method in ("POST", "PUT"):
            headers.append((b"content-length", b"%d" % len(body)))
        connection.write(head_of(first_line, headers) + body)
        self._is_sent = True
        request.on_sent()

    async def _send_stream(self, body: Stream) -> None:
        try:
            async for piece in body.pieces:
                self._connection.write(chunk_of(piece) if body.length is None else piece)
                await self._connection.drain()
        except Exception:
            self._connection.abort()  # so that the node does not take a part of the body for the whole
            raise
        if body.length is None:
            self._connection.write(LAST_CHUNK)
        self._is_sent = True
        self.request.on_sent()

    async def read_head(self) -> None:
        """Sets `status` and `headers`."""
        while self.status < 200:
            self._message = message = await Message.read_head(self._connection)
            if not (line := _STATUS_LINE.fullmatch(message.first_line)):
                raise Malformed("the response has no status line")
            self.status, self.headers = int(line[2]), message.headers
        expects_body = has_body(self.request.method, self.status)
        self._ends_at_close = expects_body and message.length is None and not message.is_chunked
        self._keeps_alive = message.keeps_alive(line is not None and line[1] == b"0") and not self._ends_at_close
        self.is_complete = not expects_body or (message.is_complete and not self._ends_at_close)

    async def read_some(self) -> bytes:
        """The next piece of the response's body."""
        connection = self._connection
        if self.is_complete:
            return b""
        if not self._ends_at_close:
            data = await self._message.read_some()
            self.is_complete = self._message.is_complete
            return data
        if not (connection.buffer or connection.is_closed):
            await connection.receive()
        self.is_complete = connection.is_closed
        return connection.take(len(connection.buffer))

    def abort(self) -> None:
        self._connection.abort()

    def finish(self) -> bool:
        """Returns whether the connection can be used again, and else closes it, which cancels a search."""
        if self._is_sent and self.is_complete and self._keeps_alive:
            return True
        if self._is_sent and not self.status and not self.request.is_repeatable:
            self._connection.close()  # a write must arrive whole, even if nobody waits for its response
        else:
            self._connection.abort()
        if self._upload and not self._upload.cancel():
            self._upload.result()  # if the body's own source failed, that is the cause to tell of
        return False
