"""`mico-os sync`, `rollback`, `clean` and `drop`."""

import sys
from typing import Any

import click

import mico_os

from ..options.engine import engine_options
from ..options.grouped_help import GroupedHelpCommand
from ..printing.terminal import print_line

max_replicas_option = click.option(
    "--max-replicas",
    type=click.IntRange(0),
    metavar="N",
    help="Give hot shards up to N replicas: by the log at a build, and by real load at each sync.",
)


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--copy", is_flag=True, help="Copy the documents into fresh indices, also where that is not needed.")
@max_replicas_option
@engine_options
def sync(name: str, copy: bool, max_replicas: int | None, where: dict[str, Any]) -> None:
    """Bring the statistics of NAME up to date after upserts and deletes.

    The documents stay in their indices, unless scores need a copy. Searches and writes go on meanwhile.
    """
    live = mico_os.sync(name, copy=copy, max_replicas=max_replicas, **where)
    print_line(f"{name} is up to date: {live.documents:,} documents, generation {live.generation}.")


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--force", is_flag=True, help="Go on past writes that cannot be carried over, and list them.")
@engine_options
def rollback(name: str, force: bool, where: dict[str, Any]) -> None:
    """Make the previous build of NAME live again, keeping the upserts and deletes made since."""
    live = mico_os.rollback(name, force=force, **where)
    print_line(f"{name} is back at generation {live.generation}, built {live.created}: {live.documents:,} documents.")


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--previous", is_flag=True, help="Also remove the previous build, which `rollback` needs.")
@click.option("--unfinished", is_flag=True, help="Also remove younger unfinished builds. One that still runs fails.")
@engine_options
def clean(name: str, previous: bool, unfinished: bool, where: dict[str, Any]) -> None:
    """Remove old generations of NAME, and builds left unfinished for a day."""
    removed = mico_os.clean(name, previous=previous, unfinished=unfinished, **where)
    print_line(f"Removed: {', '.join(removed)}" if removed else "Nothing to remove.")


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--yes", is_flag=True, help="Do not ask.")
@engine_options
def drop(name: str, yes: bool, where: dict[str, Any]) -> None:
    """Delete NAME: all its generations, documents and models."""
    if not yes:
        if not sys.stdin.isatty():
            raise mico_os.UsageError("there is no terminal to ask on: give --yes to drop it")
        click.confirm(f"Delete {name!r} with all its documents?", abort=True, err=True)
    mico_os.drop(name, **where)
    print_line(f"Dropped {name}.")
