"""`mico-os train`."""

from collections.abc import Sequence
from typing import Any

import click

from mico_os.inputs.options import ReadOptions
from mico_os.records import Json

from ..options.cluster_inputs import from_index_option, log_index_options, open_inputs
from ..options.engine import bodies_option, engine_options
from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import document_and_log_options
from ..options.training import training_options
from ..printing.terminal import print_json, print_line, print_table


@click.command(cls=GroupedHelpCommand)
@click.option("--docs", multiple=True, metavar="FILE", help="Documents to learn from. Repeatable.")
@from_index_option
@click.option("--log", multiple=True, metavar="FILE", help="Queries, with the documents they led to. Repeatable.")
@log_index_options
@bodies_option
@click.option("--out", required=True, metavar="FOLDER", help="Where to save the model. A model there is replaced.")
@click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
@engine_options
@training_options
@document_and_log_options
def train(
    docs: tuple[str, ...],
    from_index: str | None,
    log: tuple[str, ...],
    log_indices: tuple[str, ...],
    bodies: tuple[str, ...],
    out: str,
    as_json: bool,
    where: dict[str, Any],
    training: dict[str, Any],
    read: ReadOptions,
) -> None:
    """Learn topical shards and a router, and save them as a model."""
    from mico_os.model.storage import check_destination
    from mico_os.training.train import train as train_model

    check_destination(out)
    with open_inputs(docs, from_index, log_indices, bodies, where, read) as inputs:
        training.setdefault("language", inputs.language())
        model = train_model(inputs.corpus, inputs.log(log or None, log_indices, read), read=read, **training)
    model.save(out)
    if as_json:
        shape = {"method": model.method, "shards": model.shards, "sizes": model.sizes.tolist(), "topics": model.topics}
        print_json(shape | model.summary)
    else:
        print_model_summary(model.sizes.tolist(), model.topics, model.summary)
        print_line()
        print_line(f"Saved the model in {out}")


def print_shards(sizes: Sequence[int], topics: Sequence[Sequence[str]]) -> None:
    rows = [(shard, f"{sizes[shard]:,}", ", ".join(words)) for shard, words in enumerate(topics)]
    print_table(("shard", "documents", "top words"), rows, left=(2,))


def print_model_summary(sizes: Sequence[int], topics: Sequence[Sequence[str]], summary: Json) -> None:
    print_shards(sizes, topics)
    print_line()
    largest = max(sizes) * len(sizes) / sum(sizes)
    print_line(f"Documents: {sum(sizes):,}. Shards: {len(sizes)}, the largest {largest:.2f} x the mean.")
    if vectors := summary.get("vectors"):
        usual = vectors["calibration"]["0.95"]
        print_line(
            f"Vectors in {vectors['name']}, by {vectors['space']}: {usual['shards']:.1f} shards keep "
            f"{usual['coverage']:.1%} of the exact top 10 of {vectors['queries']:,} {vectors['measured_on']} queries."
        )
    if summary["exhaustive_coverage"] is None:
        return
    print_line(f"Coverage and cost on {summary['queries']:,} {summary['measured_on']} queries that were not fitted:")
    print_line()
    links = summary["link_coverage"]
    lines = [
        [
            f"--top {top}",
            top,
            f"{summary['resource_cost'][top]:.1%}",
            f"{kept:.1%}",
            f"{links[top]:.1%}" if links else "",
        ]
        for top, kept in summary["exhaustive_coverage"].items()
        if int(top) <= len(sizes)
    ]
    for coverage, got in summary["calibration"].items():
        shares = (f"{got[name]:.1%}" for name in ("resource_cost", "coverage"))
        lines.append([f"--coverage {coverage}", f"{got['shards']:.1f}", *shares, ""])
    print_table(("search with", "shards", "documents searched", "top 10 kept", "links kept" if links else ""), lines)
