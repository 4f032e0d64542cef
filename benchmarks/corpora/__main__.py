"""Builds a data set from its public source. See docs/evaluation.md."""

from pathlib import Path

import click

from benchmarks.corpora.manuals import write_manuals
from benchmarks.corpora.wordnet import write_wordnet

WRITERS = {"manuals": write_manuals, "wordnet": write_wordnet}


@click.command()
@click.argument("name", type=click.Choice(list(WRITERS)))
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
def main(name: str, folder: Path) -> None:
    """Write the data set NAME into FOLDER."""
    WRITERS[name](folder)


main()
