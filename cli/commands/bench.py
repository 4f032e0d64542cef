"""`mico-os bench`."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from mico_os.errors import UsageError
from mico_os.inputs.options import ReadOptions

from ..options.engine import bodies_option, engine_options, json_option, selection_options
from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import log_options
from ..printing.terminal import print_json, print_line, print_table

if TYPE_CHECKING:
    from mico_os.evaluation.replay import Measured

_COUNT: dict[str, Any] = {"metavar": "N", "show_default": True}


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--queries", multiple=True, metavar="FILE", help="Queries, one a line, or any log.")
@bodies_option
@click.option("--against", metavar="INDEX", help="Your ordinary index. Default: all shards of NAME.")
@selection_options
@click.option("--concurrency", type=click.IntRange(1, 32), default=1, **_COUNT, help="Searches under way at once.")
@click.option("--limit", type=click.IntRange(1), default=1000, **_COUNT, help="Replay a sample of this many queries.")
@click.option("--rounds", type=click.IntRange(1), default=4, **_COUNT, help="Measured passes over the queries.")
@click.option("--warm-up", type=click.IntRange(0), default=2, **_COUNT, help="Passes before measuring.")
@json_option
@engine_options
@log_options
def bench(
    name: str,
    queries: tuple[str, ...],
    bodies: tuple[str, ...],
    as_json: bool,
    where: dict[str, Any],
    read: ReadOptions,
    **options: Any,
) -> None:
    """Replay queries against NAME and against exhaustive search, in turns, and measure both.

    Engine CPU is all that the nodes used meanwhile, so measure on a quiet cluster.
    """
    from mico_os.evaluation.bench import bench as measure
    from mico_os.inputs import read_queries
    from mico_os.inputs.logs.bodies import read_bodies

    if bool(queries) == bool(bodies):
        raise UsageError("give either queries (--queries) or search bodies (--bodies) to replay")
    ours, peer = measure(
        name, read_queries(queries, read) if queries else read_bodies(bodies, read), **options, **where
    )
    if as_json:
        print_json({"selective": dataclasses.asdict(ours), "baseline": dataclasses.asdict(peer)})
        return
    print_measured([ours, peer])
    print_line()
    print_line(f"What {peer.name} takes, as a multiple of {ours.name}:")
    print_line(f"  median latency {peer.median_ms / ours.median_ms:.1f} x")
    if ours.engine_cpu_ms and peer.engine_cpu_ms:
        print_line(f"  engine CPU     {peer.engine_cpu_ms / ours.engine_cpu_ms:.1f} x")


def print_measured(measured: Sequence["Measured"]) -> None:
    header = ("search", "overlap at 10", "median ms", "p99 ms", "queries/s", "engine CPU ms", "postings", "shards")
    rows = [
        (
            each.name,
            "" if each.overlap_at_10 is None else f"{each.overlap_at_10:.1%}",
            f"{each.median_ms:.2f}",
            f"{each.p99_ms:.2f}",
            f"{each.queries_per_second:,.0f}",
            "not readable" if each.engine_cpu_ms is None else f"{each.engine_cpu_ms:.2f}",
            f"{each.postings_share:.0%}",
            f"{each.shards_searched:.1f}",
        )
        for each in measured
    ]
    print_table(header, rows)
