"""Builds a data set. See docs/performance.md."""

from pathlib import Path

import click

from benchmarks.corpora.manuals import write_manuals
from benchmarks.corpora.synthetic import write_corpus
from benchmarks.corpora.wordnet import write_wordnet


@click.command()
@click.argument("name", type=click.Choice(["manuals", "wordnet", "synthetic"]))
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--documents", default=2_000_000, show_default=True, help="The size of the synthetic set.")
def main(name: str, folder: Path, documents: int) -> None:
    """Write a data set into FOLDER."""
    if name == "synthetic":
        write_corpus(folder, documents)
    else:
        (write_manuals if name == "manuals" else write_wordnet)(folder)


main()
