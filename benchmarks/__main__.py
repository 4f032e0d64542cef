"""mico-os against ordinary indices, on an OpenSearch 3.9 node that this starts. See docs/performance.md."""

import contextlib
import dataclasses
import functools
import json
import os
import random
import tempfile
from pathlib import Path

import click

import mico_os
from benchmarks import serving
from benchmarks.accuracy import accuracy
from benchmarks.building import load_ordinary, read_documents, settle, timed_command
from benchmarks.corpora.synthetic import write_corpus
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.evaluation.bench import OrdinaryIndex, cluster_cpu_seconds, through
from mico_os.evaluation.replay import Measured, replay
from mico_os.evaluation.report.charts import Point, Series, line_chart
from mico_os.inputs import read_queries
from mico_os.records import Json
from mico_os_cli.bench import print_measured
from mico_os_cli.output import print_line, print_table, show_progress
from tests.support.nodes import call, local_node

SHARDS = 64
ORDINARY_SHARDS = (64, 8, 1)
SELECTIONS = [("top", top) for top in (1, 2, 4, 8, 16)] + [("coverage", share) for share in (0.9, 0.95, 0.99)]


def searching(name: str, url: str, queries: list[str], fields: list[str], rounds: int) -> list[Measured]:
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(mico_os.Client(name, url))
        contenders = {f"{dial} {value}": through(client, **{dial: value}) for dial, value in SELECTIONS}
        for shards in ORDINARY_SHARDS:
            peer = stack.enter_context(contextlib.closing(OrdinaryIndex(url, None, f"{name}-{shards}", fields)))
            contenders[f"ordinary {shards}"] = peer.search
        truths = list(map(peer.truth, queries))
        cpu = functools.partial(cluster_cpu_seconds, stack.enter_context(contextlib.closing(Cluster(url))))
        return replay(contenders, queries, truths, cpu, rounds=rounds, warm_up=rounds, concurrency=1)


def measure(name: str, folder: Path, url: str, scratch: Path, count: int, rounds: int) -> tuple[Json, list[Measured]]:
    docs, log, test = (next(folder.glob(f"{stem}.*")) for stem in ("docs", "train", "test"))
    model, figures = scratch / f"{name}.model", {}
    commands = {
        "train": ("--log", log, "--shards", SHARDS, "--out", model),
        "index": (name, "--model", model, "--url", url),
    }
    for command, arguments in commands.items():
        figures |= {
            f"{command}_{key}": value for key, value in timed_command(command, *arguments, "--docs", docs).items()
        }
    live = mico_os.status(name, url=url)
    figures |= {"documents": live.documents, "largest_over_mean": live.skew}
    cached = Path(os.environ["MICO_OS_CACHE_DIR"], name).rglob("*")
    figures["stored_model_mb"] = sum(path.stat().st_size for path in cached) / 2**20
    settle(url, ",".join(live.indices))
    for shards in ORDINARY_SHARDS:
        index = f"{name}-{shards}"
        figures[f"bulk_{shards}_seconds"] = load_ordinary(url, index, live.indices[0], shards, read_documents(docs))
        settle(url, index)

    queries = list(dict.fromkeys(read_queries(test)))
    random.Random(0).shuffle(queries)
    measured = searching(name, url, queries[:count], live.text_fields, rounds)
    with contextlib.closing(OrdinaryIndex(url, None, live.indices[0], live.text_fields)) as one_shard:
        figures |= serving.own_work(name, url, one_shard, queries[: 5 * count])
    figures |= serving.backend(name, url, queries[: 5 * count])
    if name == "wordnet":
        figures |= accuracy(name, url, docs, log, model, f"{name}-1", queries[: 3 * count])
    mico_os.drop(name, url=url)
    call(url, "DELETE", "/" + ",".join(f"{name}-{shards}" for shards in ORDINARY_SHARDS))
    return figures, measured


def plot(name: str, measured: list[Measured]) -> str:
    labels = {"top": "mico-os, top N", "coverage": "mico-os, coverage", "ordinary": "ordinary index, N shards"}
    points: dict[str, list[Point]] = {kind: [] for kind in labels}
    for each in sorted(measured, key=lambda each: each.engine_cpu_ms or 0):
        kind, value = each.name.split()
        points[kind].append(Point(each.engine_cpu_ms or 0, each.overlap_at_10 or 0, value))
    series = [Series(labels[kind], points[kind]) for kind in labels]
    return line_chart(series, title=name, x_label="engine CPU a query, ms", y_label="overlap at 10")


@click.command()
@click.option("--wordnet", type=click.Path(True, file_okay=False, path_type=Path), help="The wordnet set's folder.")
@click.option("--synthetic", default="200000,2000000", show_default=True, help="Sizes of the synthetic corpora.")
@click.option("--queries", "count", default=1000, show_default=True, help="Queries to replay.")
@click.option("--rounds", default=4, show_default=True, help="Passes over them, after as many to warm up.")
@click.option("--heap", default="6g", show_default=True, help="The node's Java heap.")
@click.option("--out", default="benchmarks/out", type=click.Path(path_type=Path), help="Folder for figures and plots.")
def main(wordnet: Path | None, synthetic: str, count: int, rounds: int, heap: str, out: Path) -> None:
    show_progress()
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as temporary, local_node("opensearch-3.9", heap, quick_start=False) as node:
        scratch = Path(temporary)
        os.environ["MICO_OS_CACHE_DIR"] = str(scratch / "cache")
        folders = {"wordnet": wordnet} if wordnet else {}
        for size in filter(None, synthetic.split(",")):
            folders[f"synthetic-{size}"] = scratch / size
            write_corpus(scratch / size, int(size))
        for name, folder in folders.items():
            figures, measured = measure(name, folder, node.url, scratch, count, rounds)
            (out / f"{name}.json").write_text(
                json.dumps({**figures, "searches": list(map(dataclasses.asdict, measured))})
            )
            (out / f"{name}.svg").write_text(plot(name, measured))
            print_line(name)
            print_measured(measured)
            print_table(
                ("figure", "value"), [(key, f"{value:,.4f}".rstrip("0").rstrip(".")) for key, value in figures.items()]
            )


main()
