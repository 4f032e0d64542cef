"""`mico-os get` and `export`."""

import contextlib
import json
import sys
from typing import Any

import click

import mico_os
from mico_os.inputs.messages import listed

from ..options.engine import engine_options
from ..options.grouped_help import GroupedHelpCommand
from ..printing.terminal import print_json


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.argument("ids", nargs=-1, required=True)
@engine_options
def get(name: str, ids: tuple[str, ...], where: dict[str, Any]) -> None:
    """Print the documents of NAME with these IDS, a line of JSON each.

    An id without a document gives null, and the exit code 1.
    """
    with mico_os.Client(name, **where) as client:
        documents = client.mget(ids)
    for document in documents:
        print_json(document)
    if missing := [key for key, document in zip(ids, documents, strict=True) if document is None]:
        raise mico_os.NotFoundError(f"{name!r} has no document {listed(missing)}")


@click.command(cls=GroupedHelpCommand)
@click.argument("name")
@click.option("--bulk", is_flag=True, help="Print the body of POST /INDEX/_bulk, for an ordinary index.")
@click.option("--mapping", metavar="FILE", help="Also write the settings and mappings, as in the body of PUT /INDEX.")
@engine_options
def export(name: str, bulk: bool, mapping: str | None, where: dict[str, Any]) -> None:
    """Print every live document of NAME once, as JSON Lines that `mico-os index --docs` reads back.

    Writes may go on meanwhile. After an error, the exit code is 1 and the output is not whole.
    """
    from mico_os.generations.connect import connect
    from mico_os.indexing.export import export_lines

    with (
        contextlib.closing(connect(name, **where)) as engine,
        contextlib.closing(export_lines(engine, "bulk" if bulk else "document", mapping)) as documents,
    ):
        if sys.stdout.isatty():  # there a document's text must not act as control characters
            for line in (line for lines in documents for line in lines.splitlines()):
                print_json(json.loads(line))
        else:
            sys.stdout.buffer.writelines(documents)
            sys.stdout.buffer.flush()
