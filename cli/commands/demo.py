"""`mico-os demo`."""

import re
import shlex
import shutil
import sys
from typing import Any

import click

import mico_os

from ..demo_corpus import standard_library_docstrings
from ..options.engine import engine_options
from ..options.grouped_help import GroupedHelpCommand
from ..printing.terminal import print_line, print_note
from .search import print_result
from .train import print_shards

NAME = "stdlib-demo"
_SHARDS = 16
_QUERIES = ("parse email message headers", "acquire a lock with a timeout", "round a decimal number")


@click.command(cls=GroupedHelpCommand)
@engine_options
def demo(where: dict[str, Any]) -> None:
    """Index the docstrings of Python's standard library, and run a few searches.

    It needs no download and no server.
    """
    print_note("reading the docstrings of Python's standard library")
    live = mico_os.index(NAME, standard_library_docstrings(), shards=_SHARDS, **where)
    print_shards(live.sizes, live.topics)
    with mico_os.Client(NAME, **where) as client:
        for query in _QUERIES:
            print_line()
            print_line(f"> {query}")
            client.search(query, size=5, compare=True)  # warms up, so that the times compare fairly
            print_result(client.search(query, size=5, compare=True))
    place = []
    if where["url"]:
        place = ["--url", re.sub("//[^/]*@", "//", where["url"])]
    elif where["data_dir"]:
        place = ["--data-dir", where["data_dir"]]
    program = "mico-os" if shutil.which("mico-os") or not sys.argv[0].endswith("mico-os") else sys.argv[0]
    print_line()
    print_line("A corpus this small gains no time. The work saved counts on a cluster with many large shards.")
    print_line("Try next:")
    print_line("  " + shlex.join([program, "search", NAME, "read a zip archive", "--compare", *place]))
