"""A proxy on loopback in front of a real node, for the faults and security that the node will not give on demand."""

import contextlib
import http.client
import json
import socket
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple
from urllib.parse import urlsplit

DROP = object()


class Exchange(NamedTuple):
    upstream: str
    method: str
    path: str
    headers: dict
    body: bytes
    connection: socket.socket  # to the caller

    def relay(self, body=None):
        """The node's status and bytes."""
        with contextlib.closing(http.client.HTTPConnection(self.upstream, timeout=120)) as connection:
            headers = {"content-type": self.headers.get("content-type", "application/json")}
            connection.request(self.method, self.path, (self.body if body is None else body) or None, headers)
            response = connection.getresponse()
            return response.status, response.read()

    def forward(self, body=None):
        """The node's status and JSON."""
        status, data = self.relay(body)
        return status, json.loads(data)


def refusal(status, kind="mock_exception", reason="refused by the proxy"):
    return status, {"error": {"type": kind, "reason": reason}, "status": status}


@contextlib.contextmanager
def proxy(url, answer, tls=None):
    """`answer` takes an Exchange, and returns a status and JSON, DROP, or None to forward it."""

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True

        def handle_any(self):
            headers = {name.lower(): value for name, value in self.headers.items()}
            body = self.rfile.read(int(headers.get("content-length", 0)))
            exchange = Exchange(urlsplit(url).netloc, self.command, self.path, headers, body, self.connection)
            outcome = answer(exchange) or exchange.relay()
            if outcome is DROP:
                self.close_connection = True
                return
            data = outcome[1] if isinstance(outcome[1], bytes) else json.dumps(outcome[1]).encode()
            self.send_response(outcome[0])
            self.send_header("content-type", "application/json")
            self.send_header("content-length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)

        do_GET = do_POST = do_PUT = do_DELETE = handle_any

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        if tls:
            server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"{'https' if tls else 'http'}://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
