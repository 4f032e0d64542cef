"""What `coverage=0.95` saves against an ordinary index, beside what `evaluate` predicted."""

import contextlib
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from statistics import fmean
from typing import Any

import mico_os
from benchmarks.bodies import CALIBRATED_KINDS, KINDS
from benchmarks.recording import recording
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.evaluation.replay.bench import exhaustive_truth, found_in, through
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex
from mico_os.evaluation.replay.truth import TOP, Found
from mico_os.evaluation.replay.turns import Turn, cpu_saving, summarised, take_turns
from mico_os.records import Json, without
from mico_os.search.query import DEFAULT_TOTAL_LIMIT
from mico_os.search.result import overlap
from mico_os_cli.printing.terminal import print_table

_FIRST_WARM_UPS, _WARM_UPS = 10, 3  # the JVM compiles what it has run some thousands of times
_PAGES, _PAGED_QUERIES = 4, 500
_PASSES = 10  # for each number of clients. The sides take short turns, so that a machine's changing speed hits both


def savings(
    name: str,
    url: str,
    ordinary: str,
    kinds: Sequence[str],
    queries: Sequence[str],
    clients: int,
    cpu: Callable[[], float],
) -> Iterator[Json]:
    """A row for each kind of search, from one client and from several.

    Every pass has queries of its own, as has the warm-up, so that no cache of ours has seen them.
    """
    fields = mico_os.status(name, url=url).text_fields
    with (
        contextlib.closing(Cluster(url)) as cluster,
        mico_os.Client(name, url) as client,
        mico_os.Client(name, url) as judge,
    ):
        peer = OrdinaryIndex(cluster, ordinary, fields)

        def measure(sides: Json, batches: list[list[Json]], concurrency: int) -> dict[str, list[Turn]]:
            cluster.call("POST", "/_cache/clear?request=true")  # the same words may have been counted before
            return take_turns(sides, batches, cpu, concurrency=concurrency)

        for kind in kinds:
            body_of, _, thinning = KINDS[kind]
            bodies = [body_of(text, fields) for text in queries[::thinning]]
            warm_up, rest = bodies[: len(bodies) // 5], bodies[len(bodies) // 5 :]
            parts = [rest[start :: _PASSES * len({1, clients})] for start in range(_PASSES * len({1, clients}))]
            sides = {"ours": _ours(client, kind), "ordinary": peer.search}
            # Even under DFS, each ordinary shard picks its own fuzzy terms. All of our shards answer as one index does.
            truth = functools.partial(exhaustive_truth, judge) if kind == "fuzzy" else peer.truth
            rounds = 1 if kind == "fuzzy" else _WARM_UPS if kind != kinds[0] else _FIRST_WARM_UPS
            for body, search in itertools.product(warm_up * rounds, sides.values()):
                search(body)
            for concurrency in sorted({1, clients}):
                batches = [parts.pop() for _ in range(_PASSES)]
                truths = list(map(truth, itertools.chain(*batches)))
                with recording(sides) as (recorders, players):
                    turns = measure(recorders if concurrency == 1 else sides, batches, concurrency)
                row = {side: dataclasses.asdict(summarised(side, own, truths)) for side, own in turns.items()}
                if concurrency == 1:
                    row["busy_saving"] = cpu_saving(*measure(players, batches, 1).values())
                yield row | {"kind": kind, "clients": concurrency, "saving": cpu_saving(*turns.values())}


def _ours(client: mico_os.Client, kind: str) -> Callable[[Any], Found]:
    """As an application would ask: by the text alone, unless the body scores otherwise than a text does."""

    def by_text(body: Json) -> Found:
        query, rest = body["query"].get("bool", {"must": body["query"]}), without(body, "query")
        text = query["must"]["multi_match"]["query"]
        return found_in(client.search(text, body=rest, filter=query.get("filter"), **KINDS[kind].options))

    return through(client, **KINDS[kind].options) if kind in CALIBRATED_KINDS else by_text


def pages(name: str, url: str, queries: Sequence[str]) -> Json:
    """What a reader of the first pages sees, and the default total, against the whole ranking."""
    kept, repeats, shares = [], 0, []
    with mico_os.Client(name, url) as client:
        for text in queries[:_PAGED_QUERIES]:
            found = [client.search(text, from_=TOP * page, _source=False) for page in range(_PAGES)]
            whole = client.search(text, exact=True, size=TOP * _PAGES, _source=False)
            shown = [hit for page in found for hit in page.hits]
            kept.append(overlap(shown, whole.hits))
            repeats += len(shown) - len({hit.id for hit in shown})
            shares.append(found[0].total / min(whole.total, DEFAULT_TOTAL_LIMIT) if whole.total else 1)
    figures = {"pages_kept": fmean(kept), "pages_repeats": repeats}
    return figures | {
        "total_share_least": min(shares),
        "total_share_mean": fmean(shares),
        "total_share_most": max(shares),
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
        ("ours / ordinary", "clients", *figures, "saving", "back to back", "predicted"),
        [
            (
                row["kind"] + ", against a merged index" * ("merged" in row),
                str(row["clients"]),
                *(both(row, *each) for each in figures.values()),
                "{:.2f} x ({:.2f} to {:.2f})".format(*row["saving"]),
                f"{row['busy_saving'][0]:.2f} x" if row.get("busy_saving") else "",
                f"{predicted[row['kind']]:.1f} x" if row["kind"] in predicted else "",
            )
            for row in rows
        ],
    )
