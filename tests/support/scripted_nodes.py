"""The proxy's HTTP layer in this process, in front of stand-in nodes that a test scripts byte by byte."""

import asyncio
import contextlib
import socket
from typing import NamedTuple

import h11
import uvloop

from mico_os.engines.auth import Auth
from mico_os.proxy.http.server import Server
from mico_os.proxy.upstream import Upstream

OK = b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok"


class Received(NamedTuple):
    method: bytes
    target: bytes
    headers: dict
    body: bytes


class ScriptedNode:
    """`respond` takes a Received, and returns the response's bytes. With none, the connection is closed."""

    def __init__(self, respond=None):
        self.respond, self.received, self.hang_ups = respond or self._ok, [], 0

    @staticmethod
    async def _ok(request):
        return OK[:-2] if request.method == b"HEAD" else OK

    def got(self, method):
        return [each for each in self.received if each.method == method]

    async def serve(self, reader, writer):
        with contextlib.closing(writer), contextlib.suppress(OSError, asyncio.IncompleteReadError):
            next_byte = asyncio.ensure_future(reader.read(1))
            while first := await next_byte:
                self.received.append(request := await _read_request(first, reader))
                next_byte, response = map(asyncio.ensure_future, (reader.read(1), self.respond(request)))
                await asyncio.wait([next_byte, response], return_when=asyncio.FIRST_COMPLETED)
                self.hang_ups += response.cancel()
                if not (response.done() and response.result()):
                    return next_byte.cancel()
                writer.write(response.result())
                if b"connection: close" in response.result():
                    return next_byte.cancel()
        return None


async def _read_request(first_byte, reader):
    line, *lines = (first_byte + await reader.readuntil(b"\r\n\r\n")).strip().split(b"\r\n")
    headers = dict(each.split(b": ", 1) for each in lines)
    body = await reader.readexactly(int(headers.get(b"content-length", 0)))
    while b"transfer-encoding" in headers:
        size = int(await reader.readline(), 16)
        body += (await reader.readexactly(size + 2))[:-2]
        if not size:
            break
    return Received(*line.split(b" ")[:2], headers, body)


class Caller:
    """Sends raw bytes, and reads responses with a parser other than the proxy's."""

    def __init__(self, reader, writer):
        self.reader, self.writer, self._unread = reader, writer, b""

    async def response(self, method="GET"):
        """The status, the headers and the body."""
        parser, body = h11.Connection(h11.CLIENT), b""
        parser.send(h11.Request(method=method, target="/", headers=[("host", "x")]))
        if self._unread:
            parser.receive_data(self._unread)
        while not isinstance(event := parser.next_event(), h11.EndOfMessage):
            if event is h11.NEED_DATA:
                parser.receive_data(await self.reader.read(1 << 16))
            elif isinstance(event, h11.Response):
                head = event
            elif isinstance(event, h11.Data):
                body += event.data
        self._unread = parser.trailing_data[0]
        return head.status_code, dict(head.headers), body


class Relay:
    def __init__(self, address, upstream):
        self._address, self.upstream, self.callers = address, upstream, []

    async def send(self, data):
        self.callers.append(caller := Caller(*await asyncio.open_connection(*self._address)))
        caller.writer.write(data)
        return caller

    async def call(self, data, method="GET"):
        return await (await self.send(data)).response(method)


def run_relay(scenario, *nodes, prefix="", max_requests=100, max_connections=100, before_answering=None):
    """Runs `scenario` with a Relay, which passes every request on to these nodes."""

    async def main():
        servers = [await asyncio.start_server(node.serve, "127.0.0.1", 0) for node in nodes]
        urls = [f"http://127.0.0.1:{each.sockets[0].getsockname()[1]}{prefix}" for each in servers]
        upstream = Upstream(",".join(urls), Auth(), max_requests)
        server = Server(lambda exchange: upstream.relay(exchange, [], before_answering), None, max_connections)
        with socket.create_server(("127.0.0.1", 0)) as listener:
            relay = Relay(listener.getsockname(), upstream)
            tasks = [asyncio.create_task(each) for each in (server.accept(listener), upstream.nodes.watch())]
            try:
                await asyncio.wait_for(scenario(relay), 60)
            finally:
                for each in (*servers, *(caller.writer for caller in relay.callers)):
                    each.close()
                for task in tasks:
                    task.cancel()
                await asyncio.wait(tasks)

    uvloop.run(main())


async def until(condition):
    while not condition():
        await asyncio.sleep(0.002)


def message(first_line, *headers, body=b""):
    """A request with a length, unless it is chunked."""
    lines = [first_line + b" HTTP/1.1", b"Host: proxy", *headers]
    if body and b"Transfer-Encoding: chunked" not in headers:
        lines.append(b"Content-Length: %d" % len(body))
    return b"\r\n".join([*lines, b"", body])
