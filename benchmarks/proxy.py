"""`mico-os serve`: what it keeps, what it costs, and how closely it follows. See docs/performance.md."""

import contextlib
import http.client
import itertools
import json
import os
import random
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean, median
from typing import Any

import click
import orjson
import psutil

import mico_os
from benchmarks.applications import load
from benchmarks.building import read_documents, settle
from benchmarks.shaped_data import Texts, body_like, documents_like
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex
from mico_os.inputs import read_queries
from mico_os.records import Json
from mico_os_cli.printing.terminal import print_table
from tests.support.nodes import Node, call, local_node
from tests.support.serving import Proxy

_WRITES_A_SECOND, _WRITING_SECONDS = 200, 60
_DATA = click.option(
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
    with tempfile.TemporaryDirectory() as cache, local_node("opensearch-3.9", "4g", quick_start=False) as node:
        os.environ["MICO_OS_CACHE_DIR"] = cache
        yield node


@click.group()
def main() -> None:
    pass


def kept_through(proxy: Proxy, url: str, name: str, bodies: Sequence[Json]) -> list[str]:
    connection, rows, before = Connection(proxy.url), [], proxy.status(name)
    with contextlib.closing(Cluster(url)) as cluster:
        source = OrdinaryIndex(cluster, name)
        for body in bodies:
            body = {key: value for key, value in body.items() if key != "stored_fields"}  # so that hits have ids
            text, served = connection.send("POST", f"/{name}/_search", body)
            ours, truth, right = json.loads(text), source.truth(body), call(url, "POST", f"/{name}/_search", body)
            same = ours.get("aggregations") == right.get("aggregations")
            same &= body.get("track_total_hits") is not True or ours["hits"]["total"] == right["hits"]["total"]
            kept = truth.kept_by([hit["_id"] for hit in ours["hits"]["hits"]]) if truth.size else None
            rows.append((kept, served == "shards", same))
    after = proxy.status(name)
    reasons = {
        key: count - before["searches"]["reasons"].get(key, 0) for key, count in after["searches"]["reasons"].items()
    }
    shares = [
        fmean(kept for kept, _, _ in rows if kept is not None),
        *(fmean(row[at] for row in rows) for at in (1, 2)),
    ]
    shares.insert(1, fmean([kept for kept, ours, _ in rows if ours and kept is not None] or [1]))
    return [*(f"{each:.1%}" for each in shares), ", ".join(key for key, count in reasons.items() if count)]


@main.command()
@_DATA
@click.option("--documents", default=20_000, show_default=True)
@click.option("--shards", default=32, show_default=True)
@click.option("--queries", default=500, show_default=True)
@click.option("--split", default="test", type=click.Choice(["train", "test"]), help="Where the queries come from.")
@click.argument("paths", nargs=-1, required=True, type=click.Path(True, dir_okay=False, path_type=Path))
def shapes(data: Path, paths: Sequence[Path], **given: Any) -> None:
    """Applications' bodies from the first search on, with no bodies to build with, against a one-shard source."""
    texts, rows = Texts.sampled(data, given["documents"]), []
    with own_node() as node:
        for path in paths:
            shape, name = json.loads(path.read_bytes()), path.stem
            load(node.url, name, shape, documents_like(shape, texts), 1)
            queries = texts.queries(given["split"], given["queries"], random.Random(0))
            with Proxy(node.url, name, "--shards", given["shards"]) as proxy:
                proxy.wait_for(lambda: proxy.status(name)["reason"] is None, 900)  # noqa: B023
                for kind, sample in shape["bodies_for_cordless_drill"].items():
                    bodies = [body_like(kind, sample, query) for query in queries]
                    rows.append(
                        [name if kind == "default" else f"{name}, {kind}", *kept_through(proxy, node.url, name, bodies)]
                    )
                    click.echo("  ".join(rows[-1]), err=True)
            mico_os.drop(name, url=node.url)
            call(node.url, "DELETE", f"/{name}")
    print_table(("shape", "kept", "kept by the shards", "served by them", "same facets", "else"), rows, left=(0, 5))


def cpu_seconds(process: psutil.Process) -> float:
    return sum(sum(each.cpu_times()[:2]) for each in (process, *process.children(recursive=True)))


def megabytes(process: psutil.Process) -> float:
    return sum(each.memory_info().rss for each in (process, *process.children(recursive=True))) / 2**20


def costs(node: Node, proxy: Proxy, bodies: Sequence[Json], requests: int) -> Iterator[tuple[str, str]]:
    """The three take turns in passes over the bodies. The first half of the passes warms the node up."""
    one_shard = mico_os.status("source", url=node.url).indices[0]
    targets = {"proxy": (proxy.url, "source"), "ordinary": (node.url, "source"), "one shard": (node.url, one_shard)}
    processes = psutil.Process(node.process.pid), psutil.Process(proxy.process.pid)
    passes, memory = max(requests // len(bodies), 2), []
    times: dict[str, list[float]] = {name: [] for name in targets}
    used = {name: [0.0, 0.0] for name in targets}
    for number in range(passes):
        for name, (url, index) in targets.items():
            connection, before, own = Connection(url), list(map(cpu_seconds, processes)), []
            for body in bodies if name == "proxy" else bodies[number % 10 :: 10]:
                began = time.perf_counter()
                connection.send("POST", f"/{index}/_search", body)
                own.append(time.perf_counter() - began)
            if number >= passes // 2:
                times[name] += own
                used[name] = [
                    total + cpu_seconds(each) - was
                    for total, each, was in zip(used[name], processes, before, strict=True)
                ]
        memory.append(megabytes(processes[1]))
    each = {name: [1000 * seconds / len(times[name]) for seconds in used[name]] for name in targets}
    for name in targets:
        yield f"{name}: median ms", f"{1000 * median(times[name]):.2f}"
        yield f"{name}: engine CPU ms", f"{each[name][0]:.2f}"
    yield "proxy: its own CPU ms, in all its processes", f"{each['proxy'][1]:.2f}"
    yield "total CPU over the ordinary index's", f"{sum(each['proxy']) / each['ordinary'][0]:.2f}"
    yield (
        "MB after each fifth of the requests",
        " ".join(f"{memory[(len(memory) * part - 1) // 5]:.0f}" for part in range(1, 6)),
    )
    status = proxy.status("source")
    yield "served by the shards", f"{status['searches']['shards'] / (passes * len(bodies)):.1%}"
    yield "mean shards; sampled overlap", f"{status['mean_shards']:.1f}; {status['overlap']:.1%}"


def following(node: Node, proxy: Proxy, rows: list[Json], bodies: Sequence[Json]) -> Iterator[tuple[str, str]]:
    """Writes go straight to the cluster. Lag is from a marker's write to when the copy's own shards find it."""
    rng, lags, served, stop = random.Random(0), [], [], threading.Event()

    def watch() -> None:
        connection, searching = Connection(node.url), Connection(proxy.url)
        with mico_os.Client("source", node.url, refresh_interval=0.1) as copy:
            for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
                connection.send("PUT", f"/source/_doc/marker{number}", {"text": "marker"})
                began = time.monotonic()
                while not copy.count(filter={"ids": {"values": [f"marker{number}"]}}):
                    served.append(searching.send("POST", "/source/_search", rng.choice(bodies))[1])
                    time.sleep(0.1)
                lags.append(time.monotonic() - began)

    (watcher := threading.Thread(target=watch)).start()
    began, tenth = time.monotonic(), _WRITES_A_SECOND // 10
    for tick in range(10 * _WRITING_SECONDS):
        time.sleep(max(began + tick / 10 - time.monotonic(), 0))
        lines: list[Json] = []
        for row in rng.sample(rows, tenth):
            new = [{"index": {"_id": f"n{rng.random()}"}}, row]
            edit = [{"index": {"_id": row["id"]}}, row | {"text": rng.choice(rows)["text"]}]
            lines += rng.choices([new, edit, [{"delete": {"_id": row["id"]}}]], [4, 4, 2])[0]
        call(node.url, "POST", "/source/_bulk", b"".join(orjson.dumps(line) + b"\n" for line in lines))
    yield "writes a second", f"{_WRITES_A_SECOND * _WRITING_SECONDS / (time.monotonic() - began):.0f}"
    stop.set()
    watcher.join()
    yield "lag, median and highest, s", f"{median(lags):.1f}; {max(lags):.1f}"
    yield (
        "searches left to the source for lag",
        f"{sum('lag' in each or 'recent' in each for each in served) / len(served):.1%}",
    )


@main.command()
@_DATA
@click.option("--shards", default=64, show_default=True)
@click.option("--requests", default=100_000, show_default=True)
def cost(data: Path, shards: int, requests: int) -> None:
    """Plain searches of a whole data set, through the proxy and straight to an ordinary index of as many shards."""
    rows, text = list(read_documents(next(data.glob("docs.*")))), {"type": "text", "analyzer": "english"}
    queries = list(dict.fromkeys(read_queries(next(data.glob("test.*")))))[:5000]
    bodies = [
        {"query": {"multi_match": {"query": each, "fields": ["title", "text"], "type": "most_fields"}}}
        for each in queries
    ]
    shape = {"index": {"mappings": {"properties": {"id": {"type": "keyword"}, "title": text, "text": text}}}}
    with own_node() as node:
        load(node.url, "source", shape, [(row["id"], row) for row in rows], shards)
        # With bodies on record, a training would begin after a quarter of an hour, and be counted.
        with Proxy(node.url, "source", "--shards", shards, "--no-record") as proxy:
            proxy.wait_for(lambda: proxy.status("source")["reason"] is None, 3600)
            settle(node.url, ",".join(mico_os.status("source", url=node.url).indices))
            print_table(
                ("figure", "value"), [*costs(node, proxy, bodies, requests), *following(node, proxy, rows, bodies)]
            )


if __name__ == "__main__":
    main()
