"""The entry point: finds the command, and turns errors into one line and an exit code."""

import importlib
import io
import os
import sys

import click

from mico_os.errors import MicoError, UsageError

from .output import print_note, show_progress

# Modules load on demand, so that `search` does not pay for importing the trainer.
_MODULES = {
    "demo": "demo",
    "index": "index",
    "search": "search",
    "status": "status",
    "train": "train",
    "route": "decisions",
    "assign": "decisions",
    "evaluate": "evaluate",
    "compare": "compare",
    "bench": "bench",
    "upsert": "writes",
    "delete": "writes",
    "sync": "generations",
    "rollback": "generations",
    "clean": "generations",
    "drop": "generations",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_MODULES)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _MODULES:
            return None
        command: click.Command = getattr(importlib.import_module(f".{_MODULES[cmd_name]}", __package__), cmd_name)
        return command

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
    """Selective search for OpenSearch and Elasticsearch: the same results from a few shards.

    Start with `mico-os demo`.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    show_progress()
