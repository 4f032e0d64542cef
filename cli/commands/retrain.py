"""`mico-os retrain`."""

import dataclasses
from typing import TYPE_CHECKING, Any

import click

import mico_os
from mico_os.inputs.messages import plural
from mico_os.inputs.options import ReadOptions

from ..options.cluster_inputs import log_index_options
from ..options.engine import bodies_option, engine_options, json_option
from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import log_options
from ..options.training import training_options
from ..printing.terminal import print_json, print_line, print_table
from .maintenance import max_replicas_option
from .train import print_shards

if TYPE_CHECKING:
    from mico_os.indexing.retraining.comparison import ModelComparison

_KINDS = {"bodies": "of your bodies", "logged": "logged queries", "sampled": "made-up queries"}


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--log", multiple=True, metavar="FILE", help="Queries, with the documents they led to. Repeatable.")
@bodies_option
@log_index_options
@click.option("--replicas", type=click.IntRange(0), metavar="N", help="Replicas of every shard.")
@max_replicas_option
@json_option
@engine_options
@training_options
@log_options
def retrain(
    name: str,
    log: tuple[str, ...],
    bodies: tuple[str, ...],
    as_json: bool,
    where: dict[str, Any],
    training: dict[str, Any],
    read: ReadOptions,
    **options: Any,
) -> None:
    """Train again on the live documents of NAME, and make the result live.

    Searches and writes go on meanwhile, no write is lost, and `mico-os rollback` leads back. Here the shards, method,
    seed, language, bodies and replicas default to those that NAME has.
    """
    live = mico_os.retrain(name, log=log or None, bodies=bodies or None, read=read, **options, **training, **where)
    if as_json:
        print_json(dataclasses.asdict(live))
        return
    print_shards(live.sizes, live.topics)
    print_line()
    if live.comparison:
        _print_comparison(live.comparison)
        print_line()
    held = f"{plural(live.documents, 'document')} in {plural(live.shards, 'shard')}"
    print_line(f"{name} is live: {held}, generation {live.generation}. `mico-os rollback {name}` leads back.")


def _print_comparison(compared: "ModelComparison") -> None:
    queries = f"{compared.queries:,} {_KINDS[compared.measured_on]}"
    print_line(f"At --coverage {compared.coverage}, on the same {queries}, which neither model was fitted on:")
    print_line()
    has_links = compared.old.link_coverage is not None or compared.new.link_coverage is not None
    rows = [
        (
            label,
            f"{kept.shards:.1f}",
            f"{kept.documents_share:.1%}",
            f"{kept.exhaustive_coverage:.1%}",
            "" if kept.link_coverage is None else f"{kept.link_coverage:.1%}",
        )
        for label, kept in (("old", compared.old), ("new", compared.new))
    ]
    print_table(("model", "shards", "documents searched", "top 10 kept", "links kept" if has_links else ""), rows)
