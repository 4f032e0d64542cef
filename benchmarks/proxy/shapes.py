"""How many of applications' bodies the shards answer, and how well."""

import contextlib
import json
import random
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any

import click

import mico_os
from benchmarks.applications import load
from benchmarks.proxy.rig import Connection, data_option, own_node
from benchmarks.shaped_data import Texts, body_like, documents_like
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex
from mico_os.records import Json
from mico_os_cli.printing.terminal import print_table
from tests.support.nodes import call
from tests.support.serving import Proxy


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


@click.command()
@data_option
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
