"""`mico-os serve`."""

import functools
import importlib.util
import os
from typing import Any

import click

from mico_os.errors import UsageError

from ..options.engine import engine_options, proxy_coverage_option
from ..options.grouped_help import GroupedHelpCommand
from ..printing.terminal import show_progress

_NEEDED = ("httptools", "prometheus_client", *["uvloop"] * (os.name != "nt"))
_SHARE = click.FloatRange(0, 1)


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isascii() and port.isdecimal() and int(port) < 65536):
        raise UsageError(f"--listen takes a host and a port, such as 127.0.0.1:9201, not {text!r}")
    return host.strip("[]") or "127.0.0.1", int(port)


@click.command(cls=GroupedHelpCommand)
@click.argument("indices", metavar="INDEX...", nargs=-1, required=True)
@click.option("--listen", default="127.0.0.1:9201", show_default=True, metavar="HOST:PORT", help="Where to listen.")
@click.option("--shards", type=click.IntRange(1), metavar="K", help="Shards of each copy. Default: by its size.")
@click.option(
    "--max-replicas", type=click.IntRange(1), metavar="N", help="Give hot shards up to N replicas, by their load."
)
@proxy_coverage_option
@click.option("--shadow", is_flag=True, help="Let the source answer everything, and measure what the shards would do.")
@click.option("--exact-totals", is_flag=True, help="Give the exact total, also where a body does not ask for it.")
@click.option(
    "--ignore-cost", is_flag=True, help="Let the shards answer all that they can answer rightly, for trials and tests."
)
@click.option(
    "--max-lag",
    type=click.FloatRange(1),
    default=5.0,
    show_default=True,
    metavar="SECONDS",
    help="The source answers while the copy is further behind.",
)
@click.option(
    "--sample",
    type=_SHARE,
    metavar="P",
    help="The share of searches to check against the source. Default: 0.02, falling to 0.002 as overlap settles.",
)
@click.option("--record/--no-record", default=True, help="Keep a sample of search bodies to train on. Default: on.")
@click.option(
    "--workers",
    type=click.IntRange(1, 256),
    default=1,
    show_default=True,
    metavar="N",
    help="Processes that take requests.",
)
@click.option("--tls-cert", metavar="FILE", help="Serve HTTPS with this certificate.")
@click.option("--tls-key", metavar="FILE", help="Its private key, if that is a file of its own.")
@engine_options
def serve(indices: tuple[str, ...], listen: str, where: dict[str, Any], **options: Any) -> None:
    """Stand between an application and its cluster, and answer searches of each INDEX from a few shards.

    An INDEX may be an alias. It stays the truth, and is only read: a copy is built and follows it. Every other
    request passes through, so the application changes only its URL.
    """
    if not (url := where["url"] or os.environ.get("MICO_OS_URL")) or where["data_dir"]:
        raise UsageError("serve stands in front of a cluster: give --url, and no --data-dir")
    if not all(map(importlib.util.find_spec, _NEEDED)):
        raise UsageError('serve needs an extra: run pip install ".[serve]" in a clone of mico-os')
    from mico_os.proxy import settings, supervisor

    host, port = _address(listen)
    names = tuple(dict.fromkeys(indices))
    supervisor.serve(
        settings.ProxySettings(names=names, url=url, auth=where["auth"], host=host, port=port, **options),
        functools.partial(show_progress, shares_terminal=True),
    )
