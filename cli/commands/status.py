"""`mico-os status`."""

import dataclasses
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
    from mico_os.indexing.status import Drift

_SCORING = {"corpus-wide": "corpus-wide", "dfs": "by DFS, with your own analyzers: exact only over all shards"}


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--log", multiple=True, metavar="FILE", help="A recent log, to check whether to retrain. Repeatable.")
@json_option
@engine_options
@log_options
def status(name: str, log: tuple[str, ...], as_json: bool, where: dict[str, Any], read: ReadOptions) -> None:
    """Show what is live as NAME: sizes, skew, stale statistics and, given a log, drift."""
    live = mico_os.status(name, log=log or None, read=read, **where)
    if as_json:
        print_json(dataclasses.asdict(live))
        return
    columns = zip(live.indices, live.sizes, live.topics, strict=True)
    rows = [(shard, index, f"{size:,}", ", ".join(words)) for shard, (index, size, words) in enumerate(columns)]
    print_table(("shard", "index", "documents", "top words"), rows, left=(1, 3))
    print_line()
    print_line(f"Generation: {live.generation}, built {live.created}; previous: {live.previous or 'none'}")
    print_line(f"Model:      {live.method}, {live.language}, over {', '.join(live.text_fields)}")
    shards, writes = plural(live.shards, "shard"), plural(live.writes_since_sync, "write")
    print_line(f"Documents:  {live.documents:,} in {shards}; the largest is {live.skew:.2f} x the mean")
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
