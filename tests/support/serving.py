"""Runs `mico-os serve` as a user does, and calls it over HTTP."""

import contextlib
import http.client
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from typing import NamedTuple
from urllib.parse import urlsplit

from tests.support.nodes import free_port


class Response(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def served(self):
        return self.headers["X-Mico-Served"]


def request(url, method, path, body=None, headers=None, tls=None):
    """Nothing is added, unpacked or raised. A list is sent as lines."""
    if isinstance(body, list | dict):
        body = "".join(json.dumps(line) + "\n" for line in (body if isinstance(body, list) else [body])).encode()
    host = urlsplit(url).netloc.rpartition("@")[2]
    connection = (
        http.client.HTTPSConnection(host, timeout=60, context=tls)
        if tls
        else http.client.HTTPConnection(host, timeout=60)
    )
    with contextlib.closing(connection):
        connection.request(method, path, body, ({"Content-Type": "application/json"} if body else {}) | (headers or {}))
        response = connection.getresponse()
        return Response(response.status, response.headers, response.read())


def sent(url, data):
    """A socket on which these bytes have been sent."""
    connection = socket.create_connection((urlsplit(url).hostname, urlsplit(url).port), timeout=60)
    connection.sendall(data)
    return connection


def wait_for(condition, seconds=240, why=lambda: ""):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with contextlib.suppress(OSError):
            if outcome := condition():
                return outcome
        time.sleep(0.05)
    raise AssertionError(f"waited in vain for {seconds} seconds\n{why()}")


class Proxy:
    def __init__(self, url, *arguments, env=None, tls=None, preexec_fn=None, by_cost=False):
        """A test's source is so small that it would always be the cheaper, so cost counts only if asked for."""
        arguments += () if by_cost else ("--ignore-cost",)
        port, self._tls = free_port(), tls
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{port}"
        self._output = tempfile.TemporaryFile()  # noqa: SIM115
        command = [sys.executable, "-m", "mico_os_cli", "serve", *map(str, arguments), "--url", url]
        self.process = subprocess.Popen(
            [*command, "--listen", f"127.0.0.1:{port}"],
            stdout=self._output,
            stderr=self._output,
            env=os.environ | (env or {}),
            preexec_fn=preexec_fn,
        )
        self.wait_for(lambda: self.process.poll() is not None or self.call("GET", "/_mico/health"))
        assert self.process.poll() is None, self.log

    @property
    def log(self):
        return os.pread(self._output.fileno(), 1 << 20, 0).decode()

    def call(self, method, path, body=None, headers=None):
        return request(self.url, method, path, body, headers, self._tls)

    def status(self, name):
        return self.call("GET", "/_mico/status").json["indices"][name]

    def wait_for(self, condition, seconds=240):
        return wait_for(condition, seconds, lambda: self.log)

    def wait_until_ready(self, name, **wanted):
        def is_ready():
            status = self.status(name)
            return status["reason"] in (None, "shadow") and wanted.items() <= status.items()

        self.wait_for(is_ready)
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.terminate()
        self.process.wait(60)
        log = self.log
        self._output.close()
        assert "Traceback" not in log and "internal" not in log, log
