"""What `evaluate` and `compare` share: their output flags, and printing their tables."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mico_os.errors import UsageError
from mico_os.records import Json

from .terminal import print_line, print_note, print_table

if TYPE_CHECKING:
    from mico_os.evaluation.report.tables import Table


def output_options(command: Callable[..., Any]) -> Callable[..., Any]:
    report = click.option(
        "--report",
        type=click.Path(dir_okay=False, writable=True, readable=False, path_type=Path),
        help="Also write a self-contained HTML report to this file.",
    )
    as_json = click.option("--json", "as_json", is_flag=True, help="Print every figure as JSON instead of tables.")
    return as_json(report(command))


def check_report_path(report: Path | None, inputs: Sequence[str | Path]) -> None:
    """Refuse before the long work, not after it."""
    if report is None:
        return
    if not report.parent.is_dir() or not os.access(report.parent, os.W_OK):
        raise UsageError(f"the report cannot be written: {report.parent} is not a writable folder")
    if report.exists() and any(os.path.exists(name) and report.samefile(name) for name in inputs):
        raise UsageError(f"the report would overwrite {report}, which is an input")


def save_report(result: Json, report: Path | None) -> None:
    if report is not None:
        from mico_os.evaluation.report.page import write_report

        write_report(result, report)
        print_note(f"wrote {report}")


def print_tables(tables: Iterable["Table"]) -> None:
    for table in tables:
        if table.rows:
            print_line()
            print_line(table.title)
            print_table(table.header, table.rows, table.left)
    print_line()
