"""What `coverage=0.95` saves against an ordinary index with as many shards, beside what `evaluate` predicted."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence

import mico_os
from benchmarks.bodies import KINDS
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.evaluation.bench import OrdinaryIndex, cluster_cpu_seconds, through
from mico_os.evaluation.replay import replay
from mico_os.records import Json
from mico_os_cli.output import print_table

_SLOW_KINDS_SHARE = 4  # the other kinds take many times as long as a plain query, so they get a part of the queries


def savings(name: str, url: str, ordinary: str, queries: Sequence[str], rounds: int, clients: int) -> Iterator[Json]:
    """A row for each kind of search, from one client and from several."""
    fields = mico_os.status(name, url=url).text_fields
    with (
        contextlib.closing(OrdinaryIndex(url, None, ordinary, fields)) as peer,
        contextlib.closing(Cluster(url)) as cluster,
        mico_os.Client(name, url) as client,
    ):
        cpu = functools.partial(cluster_cpu_seconds, cluster)
        for kind, body_of in KINDS.items():
            texts = queries if kind == "plain" else queries[: len(queries) // _SLOW_KINDS_SHARE]
            bodies = [body_of(text, fields) for text in texts]
            contenders = {"ours": through(client, exact=kind == "exact_count"), "ordinary": peer.search}
            truths = list(map(peer.truth, bodies))
            for concurrency, warm_up in ((1, rounds), (clients, 0)):
                measured = replay(
                    contenders, bodies, truths, cpu, rounds=rounds, warm_up=warm_up, concurrency=concurrency
                )
                yield {"kind": kind, "clients": concurrency} | {
                    each.name: dataclasses.asdict(each) for each in measured
                }


def print_savings(rows: Sequence[Json], predicted: Json) -> None:
    def both(row: Json, figure: str, form: str) -> str:
        return " / ".join(format(row[side][figure], form) for side in ("ours", "ordinary"))

    figures = {
        "kept": ("overlap_at_10", ".1%"),
        "shards": ("shards_searched", ".1f"),
        "postings": ("postings_share", ".0%"),
        "median ms": ("median_ms", ".1f"),
        "queries/s": ("queries_per_second", ".0f"),
        "engine CPU ms": ("engine_cpu_ms", ".1f"),
    }
    print_table(
        ("ours / ordinary", "clients", *figures, "saving", "predicted"),
        [
            (
                row["kind"],
                str(row["clients"]),
                *(both(row, *each) for each in figures.values()),
                f"{row['ordinary']['engine_cpu_ms'] / row['ours']['engine_cpu_ms']:.1f} x",
                f"{predicted[row['kind']]:.1f} x",
            )
            for row in rows
        ],
    )
