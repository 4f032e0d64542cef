"""Live writes against those to an ordinary index of as many shards, both refreshed. See docs/performance.md."""

import contextlib
import json
import os
import random
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from statistics import median

import click
from opensearchpy import OpenSearch, helpers

import mico_os
from benchmarks.building import load_ordinary, read_documents
from mico_os.records import Json
from mico_os_cli.printing.terminal import print_table
from tests.support.nodes import call, local_node

NAME, ORDINARY = "written", "written-ordinary"


def medians(contenders: Sequence[Callable[[list[Json]], object]], batches: Sequence[list[Json]]) -> list[float]:
    """The contenders take turns, so that both meet the same machine. The first third warms the node up."""
    times: list[list[float]] = [[] for _ in contenders]
    for batch in batches:
        for own, write in zip(times, contenders, strict=True):
            started = time.perf_counter()
            write(batch)
            own.append(time.perf_counter() - started)
    return [1000 * median(own[len(own) // 3 :]) for own in times]


def measure(url: str, built: list[Json], spare: list[Json]) -> Iterator[Json]:
    rng, unused = random.Random(0), iter(spare)
    kinds: dict[str, Callable[[int], list[Json]]] = {
        "new documents": lambda size: [next(unused) for _ in range(size)],
        "one field changed": lambda size: [each | {"price": rng.random()} for each in rng.sample(built[::2], size)],
        "other text": lambda size: [rng.choice(spare) | {"id": each["id"]} for each in rng.sample(built[1::2], size)],
    }
    with mico_os.Client(NAME, url) as client, contextlib.closing(OpenSearch(url, timeout=600)) as plain:

        def ordinary(batch: list[Json]) -> None:
            actions = ({"_index": ORDINARY, "_id": each["id"], "_source": each} for each in batch)
            helpers.bulk(plain, actions, chunk_size=len(batch), refresh=True)

        for size, calls in ((1, 600), (1000, 12)):
            for kind, batch_of in kinds.items():
                ours, theirs = medians([client.upsert, ordinary], [batch_of(size) for _ in range(calls)])
                yield {"write": kind, "documents": size, "ms": ours, "ordinary_ms": theirs, "ratio": ours / theirs}


@click.command()
@click.option("--data", required=True, type=click.Path(True, file_okay=False, path_type=Path), help="A data set.")
@click.option(
    "--documents", default=50_000, show_default=True, help="Documents to build with. 13,000 more are written."
)
@click.option("--shards", default=64, show_default=True)
@click.option("--out", default="benchmarks/out", type=click.Path(path_type=Path), help="Folder for the figures.")
def main(data: Path, documents: int, shards: int, out: Path) -> None:
    rows = list(read_documents(next(data.glob("docs.*"))))
    random.Random(0).shuffle(rows)
    with tempfile.TemporaryDirectory() as cache, local_node("opensearch-3.9", "4g", quick_start=False) as node:
        os.environ["MICO_OS_CACHE_DIR"] = cache
        live = mico_os.index(NAME, rows[:documents], shards=shards, url=node.url)
        load_ordinary(node.url, ORDINARY, live.indices[0], shards, rows[:documents])
        call(node.url, "PUT", f"/{ORDINARY}/_settings", {"refresh_interval": None})
        found = list(measure(node.url, rows[:documents], rows[documents:]))
    out.mkdir(parents=True, exist_ok=True)
    (out / f"writes-{data.name}.json").write_text(json.dumps(found))
    print_table(list(found[0]), [[round(v, 2) if type(v) is float else v for v in row.values()] for row in found])


if __name__ == "__main__":
    main()
