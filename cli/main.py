"""The entry point: finds the command, and turns errors into one line and an exit code."""

import importlib
import io
import os
import sys
from typing import NamedTuple

import click

from mico_os.errors import MicoError, UsageError
from mico_os.running.garbage import collect_seldom

from .printing.terminal import print_note, show_progress


class _CommandEntry(NamedTuple):
    module: str  # loaded on demand, so that `search` does not pay for importing the trainer
    summary: str
    function: str | None = None  # where the command's own name will not do for one


_GROUPS = {
    "Index and search": {
        "demo": _CommandEntry("demo", "Try it on Python's own docstrings, with no server."),
        "assess": _CommandEntry("assess", "Say whether it would pay for your index, on its own searches."),
        "serve": _CommandEntry("serve", "Give any application selective search, by changing its URL."),
        "index": _CommandEntry("index", "Write documents into topical shards, and make them live."),
        "search": _CommandEntry("search", "Search the shards that matter, and report the cost."),
        "status": _CommandEntry("status", "Show what is live, and what it needs."),
        "list": _CommandEntry("status", "Show the names that are indexed.", "list_names"),
    },
    "Train and inspect a model": {
        "inspect": _CommandEntry("inspect", "Show how documents and a log will be read."),
        "train": _CommandEntry("train", "Learn shards and a router, and save them as a model."),
        "route": _CommandEntry("route_and_assign", "Show the shards that a query is sent to."),
        "assign": _CommandEntry("route_and_assign", "Show the shard of each document."),
    },
    "Measure": {
        "evaluate": _CommandEntry("evaluate", "Measure what a model keeps and what it costs."),
        "compare": _CommandEntry("compare", "Train several methods or settings, and compare them."),
        "bench": _CommandEntry("bench", "Time selective search against exhaustive search."),
    },
    "Read and write documents": {
        "get": _CommandEntry("documents", "Show documents by id."),
        "export": _CommandEntry("documents", "Print every live document, as JSON Lines."),
        "upsert": _CommandEntry("writes", "Add or replace documents."),
        "update": _CommandEntry("writes", "Change some fields of documents."),
        "delete": _CommandEntry("writes", "Delete documents by id, or by a filter."),
    },
    "Maintain": {
        "sync": _CommandEntry("maintenance", "Bring the statistics up to date after writes."),
        "retrain": _CommandEntry("retrain", "Train again on the live documents, and lose no write."),
        "rollback": _CommandEntry("maintenance", "Make the previous build live again."),
        "clean": _CommandEntry("maintenance", "Remove old generations and unfinished builds."),
        "drop": _CommandEntry("maintenance", "Delete a name, with all its documents and models."),
    },
}
_COMMANDS = {name: listed for group in _GROUPS.values() for name, listed in group.items()}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        module = importlib.import_module(f".commands.{_COMMANDS[cmd_name].module}", __package__)
        command: click.Command = getattr(module, _COMMANDS[cmd_name].function or cmd_name)
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        for title, group in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), listed.summary) for name, listed in group.items()])

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            # The reader, such as `head`, has all that it wants.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(0)
        except (MicoError, OSError) as error:
            print_note(f"error: {error}")
            ctx.exit(2 if isinstance(error, UsageError) else 1)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="mico-os", prog_name="mico-os")
def main() -> None:
    """Selective search for OpenSearch and Elasticsearch: nearly the same results from a few shards.

    Start with `mico-os demo`.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    show_progress()
    collect_seldom()
