"""One request from a caller, and the way back to them, over ASGI."""

import re
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, MutableMapping
from typing import Any
from urllib.parse import parse_qsl, unquote

import orjson

Message = MutableMapping[str, Any]
Receive = Callable[[], Awaitable[Message]]
Send = Callable[[Message], Awaitable[None]]
Headers = list[tuple[bytes, bytes]]

MOST_PARSED_BYTES = 1 << 20  # of a body, before and after unpacking. A larger one streams through
_GZIP = 16 + zlib.MAX_WBITS
_OF_ONE_CONNECTION = {b"connection", b"keep-alive", b"te", b"trailer", b"transfer-encoding", b"upgrade"}
_OF_ONE_CONNECTION |= {b"proxy-authenticate", b"proxy-authorization", b"proxy-connection", b"expect", b"host"}
_TAKES_GZIP = re.compile(rb"gzip(?!\s*;\s*q=0(?:\.0*)?\s*(?:,|$))", re.IGNORECASE)


class CallerLeft(Exception):
    pass


def end_to_end(headers: Iterable[tuple[bytes, bytes]], *dropped: bytes) -> Headers:
    """The headers that a proxy passes on."""
    pairs = [(name.lower(), name, value) for name, value in headers]
    named = {each.strip().lower() for key, _, value in pairs if key == b"connection" for each in value.split(b",")}
    unwanted = _OF_ONE_CONNECTION.union(named, dropped)
    return [(name, value) for key, name, value in pairs if key not in unwanted]


class Exchange:
    def __init__(self, scope: Message, receive: Receive, send: Send) -> None:
        self._receive, self._send = receive, send
        self.method: str = scope["method"]
        self.path: str = scope["raw_path"].decode("latin-1")
        self.query: str = scope["query_string"].decode("latin-1")
        self.headers: Headers = scope["headers"]
        self.by_name = dict(self.headers)
        self.parts = [unquote(part) for part in self.path.split("/") if part]
        self._chunks: list[bytes] = []
        self._has_more = self.by_name.get(b"content-length", b"0") != b"0" or b"transfer-encoding" in self.by_name

    @property
    def params(self) -> dict[str, str]:
        return dict(parse_qsl(self.query.replace(";", "&"), keep_blank_values=True)) if self.query else {}

    async def _next_chunk(self) -> bytes:
        message = await self._receive()
        if message["type"] != "http.request":
            raise CallerLeft
        self._has_more = message.get("more_body", False)
        return bytes(message.get("body", b""))

    async def read(self) -> bytes | None:
        """The body as it was sent, or None if it is too large. Either way it can still be passed on."""
        size = sum(map(len, self._chunks))
        while self._has_more and size <= MOST_PARSED_BYTES:
            self._chunks.append(await self._next_chunk())
            size += len(self._chunks[-1])
        return b"".join(self._chunks) if size <= MOST_PARSED_BYTES else None

    async def read_unpacked(self) -> bytes | None:
        """None also where it is packed in a way that we do not read."""
        body, packing = await self.read(), self.by_name.get(b"content-encoding", b"identity").lower()
        if not body or packing == b"identity":
            return body
        try:
            unpacker = zlib.decompressobj(_GZIP)
            body = unpacker.decompress(body, MOST_PARSED_BYTES)
        except zlib.error:
            return None
        return body if packing == b"gzip" and unpacker.eof and not unpacker.unused_data else None

    def onward_body(self) -> bytes | AsyncIterator[bytes]:
        return self._stream() if self._has_more else b"".join(self._chunks)

    async def _stream(self) -> AsyncIterator[bytes]:
        while self._chunks:
            yield self._chunks.pop(0)
        while self._has_more:
            yield await self._next_chunk()

    async def begin(self, status: int, headers: Headers) -> None:
        await self._send({"type": "http.response.start", "status": status, "headers": headers})

    async def write(self, chunk: bytes, last: bool) -> None:
        await self._send({"type": "http.response.body", "body": chunk, "more_body": not last})

    async def answer(self, status: int, headers: Headers, body: bytes) -> None:
        if _TAKES_GZIP.search(self.by_name.get(b"accept-encoding", b"")):
            body, headers = zlib.compress(body, 1, _GZIP), [*headers, (b"content-encoding", b"gzip")]
        await self.begin(status, [*headers, (b"content-length", b"%d" % len(body))])
        await self.write(body, last=True)

    async def refuse(self, status: int, kind: str, reason: str, headers: Iterable[tuple[bytes, bytes]] = ()) -> None:
        """In the form of an engine's errors, which clients know how to show."""
        cause = {"type": kind, "reason": reason}
        body = orjson.dumps({"error": {"root_cause": [cause], **cause}, "status": status})
        await self.answer(status, [(b"content-type", b"application/json; charset=UTF-8"), *headers], body)
