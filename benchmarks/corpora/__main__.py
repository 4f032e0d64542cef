"""Builds a data set. See docs/performance.md."""

from pathlib import Path

import click

from benchmarks.corpora.manuals import write_manuals
from benchmarks.corpora.perturbed import write_perturbed
from benchmarks.corpora.synthetic import write_corpus
from benchmarks.corpora.wordnet import write_wordnet


@click.command()
@click.argument("name", type=click.Choice(["manuals", "wordnet", "synthetic", "perturbed"]))
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option("--documents", default=2_000_000, show_default=True, help="The size of a synthetic or perturbed set.")
@click.option("--of", "data", type=click.Path(True, file_okay=False, path_type=Path), help="The data set to perturb.")
def main(name: str, folder: Path, documents: int, data: Path | None) -> None:
    """Write a data set into FOLDER."""
    if (name == "perturbed") != (data is not None):
        raise click.UsageError("a perturbed set needs --of, and no other takes it")
    if data:
        write_perturbed(folder, data, documents)
    elif name == "synthetic":
        write_corpus(folder, documents)
    else:
        (write_manuals if name == "manuals" else write_wordnet)(folder)


main()
