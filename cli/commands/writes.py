"""`mico-os upsert`, `update` and `delete`."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import click

import mico_os
from mico_os.inputs.options import ReadOptions

from ..options.engine import engine_options
from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import document_options
from ..printing.terminal import print_line, print_note
from .search import json_value


@contextlib.contextmanager
def listing_rejections() -> Iterator[None]:
    try:
        yield
    except mico_os.RejectedError as error:
        from mico_os.writes.writer import describe

        for rejection in error.rejected:
            print_note(f"rejected {describe(rejection)}")
        raise


def _from_files(command: Callable[..., None]) -> click.Command:
    docs = click.option("--docs", multiple=True, required=True, metavar="FILE", help="A file, or -. Repeatable.")
    return click.command(cls=GroupedHelpCommand)(
        click.argument("name")(docs(engine_options(document_options(command))))
    )


@_from_files
def upsert(name: str, docs: tuple[str, ...], where: dict[str, Any], read: ReadOptions) -> None:
    """Add documents to NAME, or replace those with the same ids."""
    with mico_os.Client(name, **where) as client, listing_rejections():
        print_line(f"Written: {client.upsert(docs, read=read):,}")


@_from_files
def update(name: str, docs: tuple[str, ...], where: dict[str, Any], read: ReadOptions) -> None:
    """Merge the given fields into the documents of NAME with the same ids."""
    with mico_os.Client(name, **where) as client, listing_rejections():
        print_line(f"Updated: {client.update(docs, read=read):,}")


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.argument("ids", nargs=-1)
@click.option("--filter", callback=json_value, metavar="JSON", help='A clause such as {"term": {"brand": "acme"}}.')
@engine_options
def delete(name: str, ids: tuple[str, ...], filter: Any, where: dict[str, Any]) -> None:
    """Delete the documents with these IDS from NAME, or those that match a filter."""
    with mico_os.Client(name, **where) as client:
        found = client.delete(ids or None, filter=filter)
    print_line(f"Deleted: {found:,}" + f"; not found: {len(set(ids)) - found:,}" * (found < len(set(ids))))
