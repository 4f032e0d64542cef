"""`mico-os compare`."""

import dataclasses
from pathlib import Path
from typing import Any

import click

from mico_os.inputs.options import ReadOptions
from mico_os.training.methods import METHODS
from mico_os.training.settings import Settings

from ..options.cluster_inputs import from_index_option, open_inputs, source_shards
from ..options.engine import engine_options
from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import document_and_log_options
from ..options.training import training_options_without_method
from ..printing.reports import check_report_path, output_options, print_tables, save_report
from ..printing.terminal import print_json, print_line

_KINDS = {"shards": int} | {field.name: field.metadata["kind"] for field in dataclasses.fields(Settings)}
_PARSERS: dict[type, Any] = {int: click.INT, float: click.FLOAT, bool: click.BOOL}


def _sweeps(context: click.Context, parameter: click.Parameter, specs: tuple[str, ...]) -> dict[str, list[Any]]:
    sweep: dict[str, list[Any]] = {}
    for spec in specs:
        flag, _, listed = spec.partition("=")
        name, values = flag.strip().replace("-", "_"), [value.strip() for value in listed.split(",")]
        name = "relations" if name == "relation" else name
        if not all(values):
            raise click.BadParameter(f"{spec!r} must be a setting and its values, such as beta=1,2,5,10")
        kind = _PARSERS.get(_KINDS.get(name, str), click.STRING)
        sweep.setdefault(name, []).extend(kind.convert(value, parameter, context) for value in values)
    return sweep


@click.command(cls=GroupedHelpCommand)
@click.option("--docs", multiple=True, metavar="FILE", help="The documents. Repeatable.")
@from_index_option
@click.option("--log", multiple=True, metavar="FILE", help="Queries and their documents, to train on. Repeatable.")
@click.option("--test", multiple=True, metavar="FILE", help="Queries to measure on. Default: a fifth of the log.")
@click.option(
    "--method", "methods", multiple=True, type=click.Choice(list(METHODS)), help="Repeatable. Default: all methods."
)
@click.option(
    "--sweep",
    multiple=True,
    metavar="NAME=A,B,...",
    callback=_sweeps,
    help="Values to try for shards or a setting, such as beta=1,2,5,10. Repeatable.",
)
@click.option("--seeds", type=int, default=3, metavar="N", help="Runs of each, from --seed on. Default: 3.")
@output_options
@engine_options
@training_options_without_method
@document_and_log_options
def compare(
    docs: tuple[str, ...],
    from_index: str | None,
    log: tuple[str, ...],
    test: tuple[str, ...],
    methods: tuple[str, ...],
    sweep: dict[str, list[Any]],
    seeds: int,
    as_json: bool,
    report: Path | None,
    where: dict[str, Any],
    training: dict[str, Any],
    read: ReadOptions,
) -> None:
    """Train several methods or settings, and compare them at equal cost."""
    from mico_os.evaluation import compare as library
    from mico_os.evaluation.report import tables

    check_report_path(report, (*docs, *log, *test))
    options: dict[str, Any] = {"methods": methods, "sweep": sweep, "seeds": seeds, "read": read} | training
    if from_index is None and docs:  # the library checks the other flags before it reads a file
        result = library.compare(docs, log or None, test or None, **options)
    else:
        with open_inputs(docs, from_index, (), (), where, read) as inputs:
            options = {"language": inputs.language(), "source_shards": source_shards(inputs)} | options
            result = library.compare(inputs.corpus, log or None, test or None, **options)
    if as_json:
        print_json(result)
    else:
        print_line(tables.describe_comparison(result))
        print_tables([*tables.comparison_tables(result), *tables.compared_relevance_tables(result)])
        print_line(tables.advice_line(result))
    save_report(result, report)
