"""What the proxy's benchmarks share: a node of their own, and a client that costs little."""

import contextlib
import http.client
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import click
import orjson
import psutil

from mico_os.records import Json
from tests.support.nodes import Node, local_node

data_option = click.option(
    "--data", required=True, type=click.Path(True, file_okay=False, path_type=Path), help="A data set."
)


class Connection:
    """The least that a client can cost, so that the differences are the servers'."""

    def __init__(self, url: str) -> None:
        self._connection = http.client.HTTPConnection(url.partition("//")[2])

    def send(self, method: str, path: str, body: Json | None = None) -> tuple[bytes, str]:
        self._connection.request(method, path, body and orjson.dumps(body), {"Content-Type": "application/json"})
        response = self._connection.getresponse()
        return response.read(), response.headers.get("X-Mico-Served", "")


@contextlib.contextmanager
def own_node() -> Iterator[Node]:
    with tempfile.TemporaryDirectory() as cache, local_node("opensearch-3.9", "6g", quick_start=False) as node:
        os.environ["MICO_OS_CACHE_DIR"] = cache
        yield node


def cpu_seconds(process: psutil.Process) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in (process, *process.children(recursive=True)))


def megabytes(process: psutil.Process) -> float:
    return sum(each.memory_info().rss for each in (process, *process.children(recursive=True))) / 2**20
