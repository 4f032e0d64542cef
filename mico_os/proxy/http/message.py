"""Reads and writes HTTP messages, which are alike for requests and responses but for their first line."""

import re
from collections.abc import Iterable

import httptools

from mico_os.proxy.http.connection import Connection

Headers = list[tuple[bytes, bytes]]

CHUNKED, LAST_CHUNK = (b"transfer-encoding", b"chunked"), b"0\r\n\r\n"
_MAX_HEAD_BYTES = 1 << 17  # the engines' own limits are 4 kB for the first line, and 8 or 16 kB for the headers
_END_OF_HEAD = re.compile(rb"\n\r?\n")
_UPGRADE = re.compile(rb"\r\nupgrade:[^\r\n]*", re.IGNORECASE)
_HOP_BY_HOP = frozenset(
    {b"connection", b"keep-alive", b"te", b"trailer", b"transfer-encoding", b"upgrade", b"expect", b"host"}
    | {b"proxy-authenticate", b"proxy-authorization", b"proxy-connection"}
)


class Malformed(ConnectionError):
    """The peer does not speak HTTP, so the connection is of no more use."""


class _Parsed:
    """Takes llhttp's callbacks."""

    def __init__(self) -> None:
        self.headers: Headers = []
        self.chunks: list[bytes] = []
        self.on_body = self.chunks.append
        self.is_complete = False

    def on_header(self, name: bytes, value: bytes) -> None:
        self.headers.append((name, value))

    def on_message_complete(self) -> None:
        self.is_complete = True


class Message:
    """One incoming message. It takes no byte of the next one from the connection.

    llhttp checks the headers and decodes chunks. It is shown neither the first line, where it refuses raw UTF-8 that
    the engines take, nor `Upgrade`, after which it would skip the body. The engines ignore that offer.
    """

    def __init__(self, connection: Connection, head: bytes) -> None:
        self._connection, self._parsed = connection, _Parsed()
        self._parser = httptools.HttpRequestParser(self._parsed)
        if not head.endswith(b"\r\n\r\n"):
            raise Malformed("each line must end with CR LF")
        self.first_line = head.partition(b"\r\n")[0]
        self._parse(b"POST / HTTP/1.1" + _UPGRADE.sub(b"", head[len(self.first_line) :]))
        self.headers, self._parsed.headers = self._parsed.headers, []  # trailers must not join the headers
        self.by_name = {name.lower(): value for name, value in self.headers}
        coding, length = self.by_name.get(b"transfer-encoding"), self.by_name.get(b"content-length")
        if coding is not None and coding.strip().lower() != b"chunked":
            raise Malformed("the only transfer coding that is supported is chunked")
        self.is_chunked = coding is not None
        self.length = None if length is None else int(length.strip().lstrip(b"0") or 0)
        self._unread = self.length or 0
        self.is_complete = not (self.is_chunked or self._unread)

    @classmethod
    async def read_head(cls, connection: Connection) -> "Message":
        buffer, searched = connection.buffer, 0
        while True:
            while buffer.startswith((b"\r", b"\n")):  # some clients end a body with a line break too many
                connection.take(1)
            if buffer and not buffer[:1].isalpha():
                raise Malformed("this is not plain HTTP")
            if end := _END_OF_HEAD.search(buffer, searched, _MAX_HEAD_BYTES):
                return cls(connection, connection.take(end.end()))
            if len(buffer) >= _MAX_HEAD_BYTES:
                raise Malformed(f"the first line and the headers are larger than {_MAX_HEAD_BYTES} bytes")
            searched = max(len(buffer) - 2, 0)
            await connection.receive()

    def keeps_alive(self, is_http_1_0: bool) -> bool:
        options = self.by_name.get(b"connection", b"").lower()
        return b"keep-alive" in options if is_http_1_0 else b"close" not in options

    def take_arrived(self) -> bytes:
        """As much of the body as has arrived and has not been taken yet."""
        connection, buffer, parsed = self._connection, self._connection.buffer, self._parsed
        if self.is_complete:
            return b""
        if not self.is_chunked:
            data = connection.take(self._unread)
            self._unread -= len(data)
            self.is_complete = not self._unread
            return data
        # llhttp does not say where a message ended. It ends with a line, so it is fed no more than a line at a time.
        while buffer and not parsed.is_complete:
            line_end = buffer.find(b"\r\n")
            size = 1 if buffer.startswith(b"\n") else len(buffer) if line_end < 0 else line_end + 2
            self._parse(connection.take(size))
        data, self.is_complete = b"".join(parsed.chunks), parsed.is_complete
        parsed.chunks.clear()
        parsed.headers.clear()
        return data

    async def read_some(self) -> bytes:
        """The next piece of the body. Only the last may be empty."""
        while not (data := self.take_arrived()) and not self.is_complete:
            await self._connection.receive()
        return data

    def _parse(self, data: bytes) -> None:
        try:
            self._parser.feed_data(data)
        except httptools.HttpParserError as error:
            raise Malformed(str(error)) from None


def end_to_end(headers: Iterable[tuple[bytes, bytes]], *dropped: bytes) -> Headers:
    """The headers that a proxy passes on: all but those about one connection."""
    pairs = [(name.lower(), name, value) for name, value in headers]
    named = [each.strip().lower() for key, _, value in pairs if key == b"connection" for each in value.split(b",")]
    unwanted = _HOP_BY_HOP.union(named, dropped)
    return [(name, value) for key, name, value in pairs if key not in unwanted]


def head_of(first_line: bytes, headers: Headers) -> bytes:
    return b"\r\n".join([first_line, *map(b": ".join, headers), b"", b""])


def chunk_of(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data) if data else b""


def has_body(method: str, status: int) -> bool:
    """Of a response."""
    return method != "HEAD" and status not in (204, 304)
