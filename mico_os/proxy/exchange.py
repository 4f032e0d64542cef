"""One request from a caller, and the response to it."""

import asyncio
import re
import zlib
from collections.abc import AsyncIterator, Callable, Iterable
from http.client import responses as PHRASES

import orjson

from mico_os.proxy.http.client import Stream
from mico_os.proxy.http.connection import Connection
from mico_os.proxy.http.message import CHUNKED, LAST_CHUNK, Malformed, Message, chunk_of, has_body, head_of
from mico_os.proxy.http.message import Headers as Headers
from mico_os.proxy.http.target import Target

MOST_PARSED_BYTES = 1 << 20  # of a body, before and after decompression. A larger one streams through
_GZIP = 16 + zlib.MAX_WBITS
_ACCEPTS_GZIP = re.compile(rb"gzip(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))", re.IGNORECASE)
_REQUEST_LINE = re.compile(r"([A-Z]+) ([^\x00-\x20\x7f]+) HTTP/1\.([01])")
_ABSOLUTE_URL = re.compile(r"[a-z][a-z0-9+.-]*://", re.IGNORECASE)
_JSON = (b"content-type", b"application/json; charset=UTF-8")


class BadRequest(Exception):
    """The request is malformed, or broke off. It is refused, and its connection is closed."""

    def __init__(self, reason: str, status: int = 400) -> None:
        super().__init__(reason)
        self.status = status


class Exchange:
    """Made in the task that answers it."""

    def __init__(self, connection: Connection, request: Message, may_keep_alive: Callable[[], bool]) -> None:
        if not (line := _REQUEST_LINE.fullmatch(request.first_line.decode("latin-1"))):
            raise BadRequest("the first line is not that of an HTTP/1.1 request")
        self.method, self.target, self._is_http_1_0 = line[1], Target(line[2]), line[3] == "0"
        # The engines refuse these too, but a gateway in front of one might follow them to another host.
        if self.method == "CONNECT" or _ABSOLUTE_URL.match(self.target.raw):
            raise BadRequest("the target must be a path: mico-os is not a forward proxy")
        self._connection, self._request, self._may_keep_alive = connection, request, may_keep_alive
        self.headers: Headers = [(name.lower(), value) for name, value in request.headers]
        self.by_name = request.by_name
        self.has_begun = False  # the response has
        self._task = asyncio.current_task()
        self._pieces: list[bytes] = []  # of the body, as far as it has been read
        self._unsent_head = b""
        self._sends_body = self._sends_chunks = self._keeps_alive = self._has_ended = False
        if (expectation := self.by_name.get(b"expect")) and not self._is_http_1_0:
            if expectation.strip().lower() != b"100-continue":
                raise BadRequest("the only expectation that is supported is 100-continue", 417)
            connection.write(b"HTTP/1.1 100 Continue\r\n\r\n")

    def cancel_on_hang_up(self) -> None:
        """From now on, the task that answers is cancelled when the caller hangs up, or if they have."""
        assert self._task
        if self._connection.is_closed:
            self._task.cancel()
        else:
            self._connection.on_close = self._task.cancel

    async def _read_some(self) -> bytes:
        try:
            return await self._request.read_some()
        except ConnectionError as error:
            raise BadRequest(f"the body is malformed or incomplete: {error}") from None

    async def read(self) -> bytes | None:
        """The body as it was sent, or None if it is too large. Either way it can still be passed on."""
        size = sum(map(len, self._pieces))
        while not self._request.is_complete and size <= MOST_PARSED_BYTES:
            self._pieces.append(await self._read_some())
            size += len(self._pieces[-1])
        return b"".join(self._pieces) if size <= MOST_PARSED_BYTES else None

    async def read_decompressed(self) -> bytes | None:
        """None also where it is compressed in a way that we do not read."""
        body, coding = await self.read(), self.by_name.get(b"content-encoding", b"identity").lower()
        if not body or coding == b"identity":
            return body
        try:
            decompressor = zlib.decompressobj(_GZIP)
            body = decompressor.decompress(body, MOST_PARSED_BYTES)
        except zlib.error:
            return None
        return body if coding == b"gzip" and decompressor.eof and not decompressor.unused_data else None

    async def body_to_forward(self) -> bytes | Stream:
        """Whole if it has all arrived."""
        if self._connection.buffer and not self._request.is_complete:
            self._pieces.append(await self._read_some())
        return b"".join(self._pieces) if self._request.is_complete else Stream(self._stream(), self._request.length)

    async def _stream(self) -> AsyncIterator[bytes]:
        while self._pieces:
            yield self._pieces.pop(0)
        while not self._request.is_complete:
            yield await self._read_some()

    def begin(self, status: int, headers: Headers) -> None:
        """The head goes out with the first `write`, which saves a system call."""
        self.has_begun, self._sends_body = True, has_body(self.method, status)
        lacks_length = self._sends_body and not any(name.lower() == b"content-length" for name, _ in headers)
        self._sends_chunks = lacks_length and not self._is_http_1_0
        ends_by_closing = lacks_length and self._is_http_1_0
        self._keeps_alive = (
            self._request.keeps_alive(self._is_http_1_0) and self._may_keep_alive() and not ends_by_closing
        )
        if self._sends_chunks:
            headers = [*headers, CHUNKED]
        if self._is_http_1_0 or not self._keeps_alive:
            headers = [*headers, (b"connection", b"keep-alive" if self._keeps_alive else b"close")]
        self._unsent_head = head_of(_status_line(status), headers)

    async def write(self, data: bytes, last: bool) -> None:
        if self._sends_chunks:
            data = chunk_of(data) + LAST_CHUNK * last
        self._connection.write(self._unsent_head + data * self._sends_body)
        self._unsent_head, self._has_ended = b"", last
        if not last:
            await self._connection.drain()

    async def answer(self, status: int, headers: Headers, body: bytes) -> None:
        if _ACCEPTS_GZIP.search(self.by_name.get(b"accept-encoding", b"")):
            body, headers = zlib.compress(body, 1, _GZIP), [*headers, (b"content-encoding", b"gzip")]
        self.begin(status, [*headers, (b"content-length", b"%d" % len(body))])
        await self.write(body, last=True)

    async def refuse(self, status: int, kind: str, reason: str, headers: Iterable[tuple[bytes, bytes]] = ()) -> None:
        await self.answer(status, [_JSON, *headers], _error_body(status, kind, reason))

    async def finish(self) -> bool:
        """Returns whether the connection can take another request."""
        self._connection.on_close = None
        if not self._has_ended:
            return False  # closing tells the caller that the response broke off
        while not self._request.is_complete:  # many callers read no response before they have sent their whole body
            await self._request.read_some()
        await self._connection.drain()
        return self._keeps_alive


def refusal(error: BadRequest | Malformed) -> bytes:
    """The whole response to a request that cannot be read."""
    status = error.status if isinstance(error, BadRequest) else 400
    body = _error_body(status, "illegal_argument_exception", str(error))
    headers = [_JSON, (b"content-length", b"%d" % len(body)), (b"connection", b"close")]
    return head_of(_status_line(status), headers) + body


def _status_line(status: int) -> bytes:
    return f"HTTP/1.1 {status} {PHRASES.get(status, '')}".encode()


def _error_body(status: int, kind: str, reason: str) -> bytes:
    """In the form of an engine's errors, which clients know how to show."""
    cause = {"type": kind, "reason": reason}
    return orjson.dumps({"error": {"root_cause": [cause], **cause}, "status": status})
