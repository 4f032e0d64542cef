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
    from mico_os.evaluation.replay.bench import Bench
    from mico_os.evaluation.replay.turns import Measured

_COUNT: dict[str, Any] = {"metavar": "N", "show_default": True}


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--queries", multiple=True, metavar="FILE", help="Queries, one a line, or any log.")
@bodies_option
@click.option("--against", metavar="INDEX", help="Your ordinary index. Default: all shards of NAME.")
@selection_options
@click.option("--concurrency", type=click.IntRange(1, 32), default=1, **_COUNT, help="Searches under way at once.")
@click.option("--limit", type=click.IntRange(1), default=1000, **_COUNT, help="Replay a sample of this many queries.")
@click.option("--rounds", type=click.IntRange(1), default=6, **_COUNT, help="Measured passes over the queries.")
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

    Totals and facets are asked for as a body asks, and checked. Engine CPU is what the nodes used beyond their other
    work, so a busy cluster gives a wide range.
    """
    from mico_os.evaluation.replay.bench import bench as measure
    from mico_os.inputs import read_queries
    from mico_os.inputs.logs.bodies import read_bodies

    if bool(queries) == bool(bodies):
        raise UsageError("give either queries (--queries) or search bodies (--bodies) to replay")
    outcome = measure(name, read_queries(queries, read) if queries else read_bodies(bodies, read), **options, **where)
    ours, peer, saving = outcome
    if as_json:
        measured = {"selective": dataclasses.asdict(ours), "baseline": dataclasses.asdict(peer)}
        interval = {"saving": saving and saving.value, "saving_range": saving and [saving.low, saving.high]}
        print_json(measured | interval | {"verdict": outcome.verdict})
        return
    _print_measured([ours, peer])
    print_line()
    print_line(_conclusion(outcome))


def _conclusion(outcome: "Bench") -> str:
    if outcome.has_wrong_counts:
        return "No saving is counted: some totals or facets were wrong, so the two did not do the same work."
    if (saving := outcome.saving) is None:
        return "Unclear: the engine's CPU could not be measured. Give more queries, and at least 2 rounds."
    headline = {"gain": "Gain", "loss": "Loss", "unclear": "No clear difference"}[outcome.verdict]
    return (
        f"{headline}: {outcome.baseline.name} takes {saving.value:.2f} x the engine CPU of {outcome.selective.name} "
        f"(95% interval: {saving.low:.2f} to {saving.high:.2f})."
    )


def _print_measured(measured: Sequence["Measured"]) -> None:
    header = ("search", "top 10", "totals", "facets", "median ms", "p99 ms", "queries/s", "engine CPU ms", "postings")
    rows = [
        (
            each.name,
            *(
                "" if own is None else f"{own:.1%}"
                for own in (each.overlap_at_10, each.right_totals, each.right_facets)
            ),
            f"{each.median_ms:.2f}",
            f"{each.p99_ms:.2f}",
            f"{each.queries_per_second:,.0f}",
            "not readable" if each.engine_cpu_ms is None else f"{each.engine_cpu_ms:.2f}",
            f"{each.postings_share:.0%}",
            f"{each.shards_searched:.1f}",
        )
        for each in measured
    ]
    print_table((*header, "shards"), rows)
