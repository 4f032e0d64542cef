"""`mico-os upsert`, `update` and `delete`."""

import contextlib
from collections.abc import Iterator
from typing import Any

import click

import mico_os
from mico_os.inputs.options import ReadOptions

from .engine_options import engine_options
from .input_options import document_options
from .output import print_line, print_note
from .sections import Sectioned


@contextlib.contextmanager
def listing_rejections() -> Iterator[None]:
    try:
        yield
    except mico_os.RejectedError as error:
        from mico_os.writes.writer import describe

        for rejection in error.rejected:
            print_note(f"rejected {describe(rejection)}")
        raise


@click.command(cls=Sectioned)
@click.argument("name")
@click.option(
    "--docs", multiple=True, required=True, metavar="FILE", help="Documents, or - to read them in. Repeatable."
)
@engine_options
@document_options
def upsert(name: str, docs: tuple[str, ...], where: dict[str, Any], read: ReadOptions) -> None:
    """Add documents to NAME, or replace those with the same ids."""
    with mico_os.Client(name, **where) as client, listing_rejections():
        print_line(f"Written: {client.upsert(docs, read=read):,}")


@click.command(cls=Sectioned)
@click.argument("name")
@click.option(
    "--docs", multiple=True, required=True, metavar="FILE", help="Ids with the fields to change, or -. Repeatable."
)
@engine_options
@document_options
def update(name: str, docs: tuple[str, ...], where: dict[str, Any], read: ReadOptions) -> None:
    """Change some fields of documents in NAME, and keep their other fields."""
    with mico_os.Client(name, **where) as client, listing_rejections():
        print_line(f"Updated: {client.update(docs, read=read):,}")


@click.command(cls=Sectioned)
@click.argument("name")
@click.argument("ids", nargs=-1, required=True)
@engine_options
def delete(name: str, ids: tuple[str, ...], where: dict[str, Any]) -> None:
    """Delete the documents with these IDS from NAME."""
    with mico_os.Client(name, **where) as client:
        found = client.delete(ids)
    print_line(f"Deleted: {found:,}" + f"; not found: {len(set(ids)) - found:,}" * (found < len(set(ids))))
