"""`mico-os index`."""

import dataclasses
from typing import Any

import click

import mico_os
from mico_os.inputs.messages import plural
from mico_os.inputs.options import ReadOptions

from ..options.cluster_inputs import log_index_options
from ..options.engine import bodies_option, engine_options, json_option
from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import document_and_log_options
from ..options.training import training_options
from ..printing.terminal import print_json, print_line
from .maintenance import max_replicas_option
from .train import print_model_summary
from .writes import listing_rejections


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--docs", multiple=True, metavar="FILE", help="Documents: a file, folder or glob, or -. Repeatable.")
@click.option("--from-index", metavar="INDEX", help="Copy this index of the cluster, with its ids and mappings.")
@click.option("--model", metavar="FOLDER", help="A model from `mico-os train`. Without one, train first.")
@click.option("--log", multiple=True, metavar="FILE", help="Queries, with the documents they led to. Repeatable.")
@bodies_option
@log_index_options
@click.option("--mapping", metavar="FILE", help="Your own settings and mappings, as in the body of PUT /index.")
@click.option("--replicas", type=click.IntRange(0), metavar="N", help="Default: 1, or 0 on a single node.")
@max_replicas_option
@json_option
@engine_options
@training_options
@document_and_log_options
def index(
    name: str,
    docs: tuple[str, ...],
    log: tuple[str, ...],
    bodies: tuple[str, ...],
    log_indices: tuple[str, ...],
    as_json: bool,
    where: dict[str, Any],
    training: dict[str, Any],
    read: ReadOptions,
    **options: Any,
) -> None:
    """Write documents into topical shards, and make them live as NAME.

    Until the new indices are complete and checked, the previous ones go on serving. The documents replace
    all that NAME holds; `mico-os retrain` keeps its live writes.
    """
    with listing_rejections():
        live = mico_os.index(
            name,
            docs or None,
            log=log or None,
            bodies=bodies or None,
            log_indices=log_indices,
            read=read,
            **options,
            **training,
            **where,
        )
    if as_json:
        print_json(dataclasses.asdict(live))
        return
    if options["model"] is None:
        print_model_summary(live.sizes, live.topics, live.training)
        print_line()
    if live.calibrated_bodies:
        print_line(f"Coverage is calibrated on {live.calibrated_bodies:,} of your bodies.")
    held = f"{plural(live.documents, 'document')} in {plural(live.shards, 'shard')}"
    print_line(f"{name} is live: {held}, generation {live.generation}.")
