"""`mico-os status` and `list`."""

import dataclasses
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import click

import mico_os
from mico_os.inputs.messages import plural
from mico_os.inputs.options import ReadOptions

from ..options.engine import engine_options, json_option
from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import log_options
from ..printing.terminal import print_json, print_line, print_table

if TYPE_CHECKING:
    from mico_os.indexing.status import Drift, Status

_SCORING = {"corpus-wide": "corpus-wide", "dfs": "by DFS, with your own analyzers: exact only over all shards"}


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--log", multiple=True, metavar="FILE", help="A recent log, to check whether to retrain. Repeatable.")
@click.option("--check", is_flag=True, help="For monitoring: exit with 1 if something is out of order.")
@json_option
@engine_options
@log_options
def status(
    name: str, log: tuple[str, ...], check: bool, as_json: bool, where: dict[str, Any], read: ReadOptions
) -> None:
    """Show what is live as NAME: sizes, load, stale statistics and, given a log, drift."""
    live = mico_os.status(name, log=log or None, read=read, **where)
    if as_json:
        print_json(dataclasses.asdict(live))
    else:
        _print_status(live)
    if check and live.problems:
        more = f" (and {len(live.problems) - 1} more)" * (len(live.problems) > 1)
        raise mico_os.MicoError(f"{name} is out of order: {live.problems[0]}{more}")


@click.command("list", cls=GroupedHelpCommand)
@json_option
@engine_options
def list_names(as_json: bool, where: dict[str, Any]) -> None:
    """Show the names that are indexed, with their documents and shards."""
    names = mico_os.names(**where)
    if as_json:
        print_json(list(map(dataclasses.asdict, names)))
    elif not names:
        print_line("Nothing is indexed here.")
    else:
        rows = [
            (each.name, "" if each.documents is None else f"{each.documents:,}", each.shards or "",
             each.generation or "", each.created or "", each.problem or "")
            for each in names
        ]  # fmt: skip
        print_table(("name", "documents", "shards", "generation", "built", ""), rows, left=(0, 3, 4, 5))


def _print_shards(live: "Status") -> None:
    columns: dict[str, Iterable[object]] = {"shard": range(live.shards), "index": live.indices}
    columns["documents"] = (f"{size:,}" for size in live.sizes)
    if load := live.load:
        columns |= {"copies": load.copies, "load": (f"{share:.1%}" for share in load.shards)}
    columns["top words"] = map(", ".join, live.topics)
    print_table(list(columns), zip(*columns.values(), strict=True), left=(1, len(columns) - 1))
    print_line()
    if load and len(load.nodes) > 1:
        print_table(("node", "load"), [(node, f"{share:.1%}") for node, share in load.nodes.items()])
        print_line()


def _print_status(live: "Status") -> None:
    _print_shards(live)
    print_line(f"Generation: {live.generation}, built {live.created}; previous: {live.previous or 'none'}")
    print_line(f"Model:      {live.method}, {live.language}, over {', '.join(live.text_fields)}")
    shards, writes = plural(live.shards, "shard"), plural(live.writes_since_sync, "write")
    print_line(f"Documents:  {live.documents:,} in {shards}; the largest is {live.skew:.2f} x the mean")
    if (load := live.load) and load.visits:
        shard, node = max(load.shards) * live.shards, max(load.nodes.values()) * len(load.nodes)
        busiest = f", and the busiest node {node:.2f} x" * (len(load.nodes) > 1)
        print_line(f"Load:       of {load.visits:,} visits, the hottest shard got {shard:.2f} x the mean{busiest}")
    print_line(f"Scores:     {_SCORING[live.scoring]}")
    print_line(f"Statistics: {f'stale by {writes}' if live.stale_statistics else 'up to date'}")
    if live.drift:
        _print_drift(live.drift)
    for advice in live.advice:
        print_line(f"Advice:     {advice}")


def _print_drift(drift: "Drift") -> None:
    for label, change in (("links", drift.link_coverage), ("exhaustive top 10", drift.exhaustive_coverage)):
        if change:
            before = "not measured" if change.at_training is None else f"{change.at_training:.1%}"
            print_line(
                f"Coverage:   {change.now:.1%} of the {label} at --top {drift.top}, "
                f"over {change.queries:,} queries; at training {before}"
            )
    if not any(
        change and change.at_training is not None for change in (drift.link_coverage, drift.exhaustive_coverage)
    ):
        print_line("Drift:      not measured; the log and the training have no figure in common")
    elif not drift.retrain:
        print_line("Drift:      none that calls for retraining")
