"""`mico-os evaluate`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from mico_os.errors import UsageError
from mico_os.inputs.options import ReadOptions

from ..options.cluster_inputs import from_index_option, log_index_options, open_inputs, source_shards
from ..options.engine import bodies_option, engine_options
from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import document_and_log_options
from ..printing.reports import check_report_path, output_options, print_tables, save_report
from ..printing.terminal import print_json, print_line


@click.command(cls=GroupedHelpCommand)
@click.option("--model", required=True, metavar="FOLDER", help="A model that `train` saved.")
@click.option("--docs", multiple=True, metavar="FILE", help="The documents. Repeatable.")
@from_index_option
@click.option(
    "--log",
    "--test",
    "--queries",
    "log",
    multiple=True,
    metavar="FILE",
    help="Queries that the model was not trained on, with or without their documents. Repeatable.",
)
@log_index_options
@bodies_option
@output_options
@engine_options
@document_and_log_options
def evaluate(
    model: str,
    docs: tuple[str, ...],
    from_index: str | None,
    log: tuple[str, ...],
    log_indices: tuple[str, ...],
    bodies: tuple[str, ...],
    where: dict[str, Any],
    as_json: bool,
    report: Path | None,
    read: ReadOptions,
) -> None:
    """Measure what a model keeps and what it costs. It builds no index."""
    from mico_os.evaluation import evaluate as library
    from mico_os.evaluation.report import tables
    from mico_os.inputs.logs.bodies import read_traffic
    from mico_os.model.model import Model

    if bool(log or log_indices) == bool(bodies):
        raise UsageError("give either queries (--log or --ubi) or search bodies (--bodies) to measure on")
    check_report_path(report, (*docs, *log, *bodies, *Path(model).glob("*")))
    loaded = Model.load(model)
    traffic = read_traffic(bodies, read) if bodies else None
    distinct = [search.body for search in dict.fromkeys(traffic.searches)] if traffic else []
    with open_inputs(docs, from_index, log_indices, distinct, where, read, loaded) as inputs:
        queries = inputs.log(None, log_indices, read)
        if queries and traffic:
            queries = replace(queries, traffic=traffic)
        result = library.evaluate(loaded, inputs.corpus, queries or log, read=read, source_shards=source_shards(inputs))
    if as_json:
        print_json(result)
    else:
        print_line(f"{result['documents']:,} documents in {result['shards']} shards, trained with {result['method']}.")
        if "queries" in result:
            print_line(tables.describe_shards(result))
            print_line(tables.describe_queries(result["queries"]))
            print_tables([*tables.evaluation_tables(result), tables.worst_queries_table(result)])
            print_line(tables.advice_line(result))
        if "vectors" in result:
            print_tables([tables.vectors_table(result["vectors"])])
    save_report(result, report)
