"""`mico-os route` and `mico-os assign`: a model's decisions, as JSON lines."""

import click

from mico_os.errors import UsageError
from mico_os.inputs.options import ReadOptions

from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import document_options, log_options
from ..printing.terminal import print_json

_model_option = click.option("--model", "folder", required=True, metavar="FOLDER", help="A model saved by `train`.")


@click.command(cls=GroupedHelpCommand)
@click.argument("text", required=False)
@_model_option
@click.option("--queries", multiple=True, metavar="FILE", help="Route each query of this file or log. Repeatable.")
@click.option("--top", type=click.IntRange(min=1), metavar="N", help="Show the first N shards. Default: all.")
@click.option(
    "--coverage",
    type=click.FloatRange(0, 1, min_open=True),
    metavar="P",
    help="Show the shards that a search at this coverage visits.",
)
@log_options
def route(
    text: str | None, folder: str, queries: tuple[str, ...], top: int | None, coverage: float | None, read: ReadOptions
) -> None:
    """Show the shards that a query is sent to, best first.

    A query with no word that the model knows is not routable: a search for it visits every shard.
    """
    from mico_os.inputs import read_queries
    from mico_os.model.model import Model

    if (text is None) == (not queries):
        raise UsageError("give either a query or --queries FILE")
    if top is not None and coverage is not None:
        raise UsageError("give --top or --coverage, not both")
    model = Model.load(folder)
    for query in read_queries(queries, read) if text is None else [text]:
        found = model.route(query)
        count = len(model.select(query, top=top, coverage=coverage)) if top or coverage else model.shards
        probabilities = [float(f"{probability:.6g}") for probability in found.probabilities[:count]]
        print_json(
            {"query": query, "shards": found.shards[:count], "probabilities": probabilities, "routable": found.routable}
        )


@click.command(cls=GroupedHelpCommand)
@_model_option
@click.option("--docs", multiple=True, required=True, metavar="FILE", help="Documents to assign. Repeatable.")
@document_options
def assign(folder: str, docs: tuple[str, ...], read: ReadOptions) -> None:
    """Show the shard of each document.

    Documents seen in training, unchanged, keep their learned shard.
    """
    from mico_os.inputs import read_corpus
    from mico_os.model.model import Model
    from mico_os.training.placement.placement import Placement

    model = Model.load(folder)
    with read_corpus(docs, read, like=model.layout) as corpus:
        for batch, shards in Placement(model, corpus):
            for document, shard in zip(batch, shards.tolist(), strict=True):
                print_json({"id": document.id, "shard": shard})
