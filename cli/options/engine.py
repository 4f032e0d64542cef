"""The flags that say where the indices are. A command receives them as `where`, ready to pass on as keywords."""

import functools
from typing import Any

import click

from mico_os.engines.auth import Auth
from mico_os.model.selection import DEFAULT_COVERAGE

from .grouped_help import Command, with_option_group

_FLAGS = {
    "url": ("URL", "The cluster, or several nodes with commas between. Without one, the embedded engine is used."),
    "data_dir": ("FOLDER", "Where the embedded engine keeps its data. Default: ~/.local/share/mico-os."),
    "username": ("NAME", "User for basic authentication."),
    "password": ("SECRET", "That user's password. Prefer the variable, since other users can see flags."),
    "api_key": ("SECRET", "An API key, encoded or as id:secret."),
    "aws_region": ("REGION", "Sign requests with AWS SigV4 for this region."),
    "ca_file": ("FILE", "Certificates of the authority to trust."),
    "client_cert": ("FILE", "Client certificate."),
    "client_key": ("FILE", "Its private key, if that is a file of its own."),
    "insecure": (None, "Do not verify the cluster's certificate."),
}


def engine_options(command: Command) -> Command:
    @functools.wraps(command)
    def with_where(*arguments: Any, **values: Any) -> Any:
        given = {name: values.pop(name) or None for name in _FLAGS}
        where = {"url": given.pop("url"), "data_dir": given.pop("data_dir"), "auth": Auth(**given)}
        return command(*arguments, where=where, **values)

    flags = {
        f"--{name.replace('_', '-')}": {
            "metavar": metavar,
            "is_flag": not metavar,
            "help": f"{text} [MICO_OS_{name.upper()}]",
        }
        for name, (metavar, text) in _FLAGS.items()
    }
    return with_option_group(with_where, "Engine", flags)


def selection_options(command: Command) -> Command:
    top = click.option("--top", type=click.IntRange(1), metavar="N", help="Search the best N shards.")
    coverage = click.option(
        "--coverage",
        type=click.FloatRange(0, 1, min_open=True),
        metavar="P",
        help="Search enough shards to keep this share of the exhaustive top 10, on average. Default: 0.95.",
    )
    return top(coverage(command))


proxy_coverage_option = click.option(
    "--coverage",
    type=click.FloatRange(0, 1, min_open=True),
    default=DEFAULT_COVERAGE,
    show_default=True,
    metavar="P",
    help="The share of the source's true hits to keep, on average.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
bodies_option = click.option(
    "--bodies", multiple=True, metavar="FILE", help="Your search bodies, one a line, or a slow log. Repeatable."
)
