"""How closely the copy follows a source that is written to."""

import itertools
import random
import threading
import time
from collections.abc import Iterator, Sequence
from statistics import median

import orjson

import mico_os
from benchmarks.proxy.rig import Connection
from mico_os.records import Json
from tests.support.nodes import Node, call
from tests.support.serving import Proxy

_WRITES_A_SECOND, _WRITING_SECONDS = 200, 60


def following(
    node: Node, proxy: Proxy, name: str, rows: list[Json], bodies: Sequence[Json]
) -> Iterator[tuple[str, float]]:
    """Writes go straight to the cluster. Lag is from a marker's write to when the copy's own shards find it."""
    rng, lags, served, stop = random.Random(0), [], [], threading.Event()

    def watch() -> None:
        connection, searching = Connection(node.url), Connection(proxy.url)
        with mico_os.Client(name, node.url, refresh_interval=0.1) as copy:
            for number in itertools.takewhile(lambda _: not stop.is_set(), itertools.count()):
                connection.send("PUT", f"/{name}/_doc/marker{number}", {"text": "marker"})
                began = time.monotonic()
                while not copy.count(filter={"ids": {"values": [f"marker{number}"]}}):
                    served.append(searching.send("POST", f"/{name}/_search", rng.choice(bodies))[1])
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
        call(node.url, "POST", f"/{name}/_bulk", b"".join(orjson.dumps(line) + b"\n" for line in lines))
    yield "writes_per_second", _WRITES_A_SECOND * _WRITING_SECONDS / (time.monotonic() - began)
    stop.set()
    watcher.join()
    yield from (("median_lag_seconds", median(lags)), ("highest_lag_seconds", max(lags)))
    yield "share_left_to_the_source", sum("lag" in each or "recent" in each for each in served) / len(served)
