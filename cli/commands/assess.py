"""`mico-os assess`."""

import dataclasses
import shlex
import signal
import textwrap
from pathlib import Path
from typing import Any

import click

import mico_os
from mico_os.errors import UsageError
from mico_os.inputs.options import ReadOptions
from mico_os.records import Json

from ..options.engine import bodies_option, engine_options, proxy_coverage_option
from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import log_options
from ..printing.reports import check_report_path, output_options, print_tables
from ..printing.terminal import print_json, print_line, print_note

_WIDTH = 100


@click.command(cls=GroupedHelpCommand)
@click.argument("index")
@bodies_option
@click.option("--log", multiple=True, metavar="FILE", help="A slow log, an access log, queries or clicks. Repeatable.")
@click.option("--keep", is_flag=True, help="Leave the copy for `mico-os serve`.")
@click.option("--shards", type=click.IntRange(1), metavar="K", help="Shards of the copy. Default: by its size.")
@proxy_coverage_option
@click.option("--exact-totals", is_flag=True, help="As `mico-os serve --exact-totals`.")
@click.option(
    "--text-field",
    "text_fields",
    multiple=True,
    metavar="NAME[^WEIGHT]",
    help="A field that a log's texts are searched in. Repeatable. Default: every text field.",
)
@output_options
@engine_options
@log_options
def assess(
    index: str,
    bodies: tuple[str, ...],
    log: tuple[str, ...],
    text_fields: tuple[str, ...],
    as_json: bool,
    report: Path | None,
    where: dict[str, Any],
    read: ReadOptions,
    **options: Any,
) -> None:
    """Say whether the proxy would pay in front of INDEX, on its own searches.

    Where no gain is possible, that takes seconds. Otherwise a trial copy is built, some of the searches are held out
    and replayed, and the copy is removed. INDEX is only read.
    """
    if where.pop("data_dir"):
        raise UsageError("assess reads an index of a cluster: give --url, and no --data-dir")
    check_report_path(report, (*bodies, *log))
    for each in filter(None, (signal.SIGTERM, getattr(signal, "SIGHUP", None))):
        if signal.getsignal(each) == signal.SIG_DFL:
            signal.signal(each, signal.default_int_handler)  # as Ctrl-C, so that the copy is removed
    read = dataclasses.replace(read, text_fields=text_fields)
    result = mico_os.assess(index, bodies=bodies or None, log=log or None, read=read, **options, **where)
    if as_json:
        print_json(result)
    else:
        print_verdict(result)
    if report:
        from mico_os.assessment.report import write_report

        write_report(result, report)
        print_note(f"wrote {report}")


def _print_wrapped(text: str) -> None:
    for line in textwrap.wrap(text, _WIDTH, break_long_words=False, break_on_hyphens=False):
        print_line(line)


def print_verdict(result: Json) -> None:
    from mico_os.assessment import wording

    _print_wrapped(f"{wording.headline(result)} {result['reason']}")
    _print_wrapped(wording.describe_source(result))
    if figures := wording.figures(result):
        print_line()
    for label, text in figures:
        print_line(f"{label:<12}{text}")
    print_tables([wording.kinds_table(result)])
    for note in result["notes"]:
        _print_wrapped(note)
    if result["verdict"] == "gain":
        print_line(f"Next: mico-os serve {shlex.quote(result['index'])} --shadow")
    if name := (result["copy"] or {}).get("name"):
        print_line(f"The copy is kept. To remove it: mico-os drop {name}")
