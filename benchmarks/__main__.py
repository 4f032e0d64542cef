"""mico-os against an ordinary index, on one data set. See docs/performance.md."""

import contextlib
import functools
import json
import os
import random
import tempfile
from pathlib import Path
from typing import Any

import click
import orjson

import mico_os
from benchmarks import serving
from benchmarks.accuracy import accuracy
from benchmarks.bodies import CALIBRATED_KINDS, KINDS, with_made_up_fields, write_calibration_bodies
from benchmarks.building import load_ordinary, node_cpu_seconds, read_documents, settle, timed_command, wait_for_merges
from benchmarks.savings import pages, print_savings, savings
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex
from mico_os.inputs import read_queries
from mico_os.model.selection import DEFAULT_COVERAGE
from mico_os.records import Json
from mico_os_cli.printing.terminal import print_table, show_progress
from tests.support.nodes import local_node

_PREDICTING_QUERIES = 1000
_CLIENT_QUERIES = 3000  # for the client's own costs, and for accuracy


def _timed(label: str, *command: object) -> Json:
    return {f"{label}_{key}": value for key, value in timed_command(*command).items()}


def build(name: str, url: str, docs: Path, log: Path, model: Path, given: Json) -> Json:
    """Calibrating on bodies has no counterpart in an ordinary load, so a build without it is the one to compare."""
    shards = ["--shards", given["shards"]] if given["shards"] else []
    figures = _timed("train", "train", "--docs", docs, "--log", log, "--out", model, *shards)
    inputs, timed_name = ["--docs", docs, "--model", model, "--url", url], name
    if set(given["kinds"]) & set(CALIBRATED_KINDS):
        bodies, fields = docs.with_name("bodies.jsonl"), list(map(str, mico_os.Model.load(model).text_fields))
        write_calibration_bodies(bodies, list(dict.fromkeys(read_queries(log))), fields)
        figures |= _timed("index_with_bodies", "index", name, *inputs, "--bodies", bodies)
        timed_name = f"{name}-timed"
    figures |= _timed("index", "index", timed_name, *inputs)
    if timed_name != name:
        mico_os.drop(timed_name, url=url)
    live = mico_os.status(name, url=url)
    cached = Path(os.environ["MICO_OS_CACHE_DIR"], name).rglob("*")
    figures |= {"documents": live.documents, "stored_model_mb": sum(path.stat().st_size for path in cached) / 2**20}
    figures |= {"shards": live.shards, "ordinary_shards": given["ordinary_shards"] or live.shards}
    figures["ordinary_seconds"] = load_ordinary(
        url, f"{name}-ordinary", live.indices[0], figures["ordinary_shards"], read_documents(docs)
    )
    wait_for_merges(url)
    return figures


def own_work(name: str, url: str, queries: list[str]) -> Json:
    live = mico_os.status(name, url=url)
    with contextlib.closing(Cluster(url)) as cluster:
        return serving.own_work(name, url, OrdinaryIndex(cluster, live.indices[0], live.text_fields), queries)


def predicted_savings(model: Path, docs: Path, queries: list[str], ordinary_shards: int) -> Json:
    dial = mico_os.evaluate(model, docs, queries, source_shards=ordinary_shards)["by_coverage"]
    return next(row["predicted_saving"] for row in dial if row["coverage"] == DEFAULT_COVERAGE)


@click.command()
@click.argument("data", type=click.Path(True, file_okay=False, path_type=Path))
@click.option("--shards", type=int, help="By default as `train` chooses.")
@click.option("--ordinary-shards", type=int, help="Of the ordinary index. By default as many.")
@click.option("--kind", "kinds", multiple=True, default=list(KINDS), type=click.Choice(list(KINDS)), help="Repeatable.")
@click.option("--merged", is_flag=True, help="Also measure against the ordinary index with one segment a shard.")
@click.option("--queries", "count", default=5000, show_default=True, help="Test queries to replay.")
@click.option("--clients", default=4, show_default=True, help="Concurrent clients in the second measurement.")
@click.option(
    "--edits", is_flag=True, help="Also measure accuracy after edits, and with a part of the corpus trained on."
)
@click.option("--brief", is_flag=True, help="Leave out later pages, the client's time and `evaluate`'s prediction.")
@click.option("--heap", default="6g", show_default=True, help="The node's Java heap.")
@click.option("--out", default="benchmarks/out", type=click.Path(path_type=Path), help="Folder for the figures.")
def main(data: Path, count: int, heap: str, out: Path, **given: Any) -> None:
    """DATA is a folder that `python -m benchmarks.corpora` wrote."""
    show_progress()
    out.mkdir(parents=True, exist_ok=True)
    source, log, test = (next(data.glob(f"{stem}.*")) for stem in ("docs", "train", "test"))
    queries = list(dict.fromkeys(read_queries(test)))
    random.Random(0).shuffle(queries)
    with tempfile.TemporaryDirectory() as scratch, local_node("opensearch-3.9", heap, quick_start=False) as node:
        name, url, docs, model = "bench", node.url, Path(scratch, "docs.jsonl"), Path(scratch, "model")
        os.environ["MICO_OS_CACHE_DIR"] = str(Path(scratch, "cache"))
        with docs.open("wb") as file:
            file.writelines(orjson.dumps(each) + b"\n" for each in with_made_up_fields(read_documents(source)))
        ordinary, figures, predicted = f"{name}-ordinary", build(name, url, docs, log, model, given), {}
        cpu = functools.partial(node_cpu_seconds, node.process.pid)
        measure = functools.partial(
            savings, name, url, ordinary, given["kinds"], queries[:count], given["clients"], cpu
        )
        rows = list(measure())
        if given["merged"]:
            settle(url, ordinary)
            rows += [row | {"merged": True} for row in measure()]
        figures |= serving.backend(name, url, queries[:_CLIENT_QUERIES])
        if not given["brief"]:
            figures |= pages(name, url, queries) | own_work(name, url, queries[:_CLIENT_QUERIES])
            predicted = predicted_savings(model, docs, queries[:_PREDICTING_QUERIES], figures["ordinary_shards"])
        if given["edits"]:
            figures |= accuracy(name, url, docs, log, model, queries[:_CLIENT_QUERIES])
    (out / f"client-{data.name}.json").write_text(json.dumps(figures | {"predicted": predicted, "searches": rows}))
    print_savings(rows, predicted)
    print_table(("figure", "value"), [(key, f"{value:,.3f}".rstrip("0").rstrip(".")) for key, value in figures.items()])


if __name__ == "__main__":
    main()
