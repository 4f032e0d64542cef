"""Printing. Results go to standard output, and users' text never acts on the terminal."""

import json
import logging
import os
import re
import shutil
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click

# Control characters, the marks that reorder a line, and halves of surrogate pairs.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\u202a-\u202e\u2066-\u2069\ud800-\udfff]")
_ERASE_LINE = "\r\x1b[K"


def printable(text: str) -> str:
    return _UNSAFE.sub(lambda found: " " if found[0].isspace() else ascii(found[0])[1:-1], text)


def print_line(text: str = "") -> None:
    click.echo(printable(text))


def print_note(text: str) -> None:
    click.echo(printable(text), err=True)


def print_json(value: Any) -> None:
    """One JSON value on one line."""
    line = json.dumps(value, ensure_ascii=not (sys.stdout.encoding or "").lower().startswith("utf"))
    click.echo(_UNSAFE.sub(lambda found: f"\\u{ord(found[0]):04x}", line))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], left: Sequence[int] = (0,)) -> None:
    """Columns are aligned right, but for those whose numbers are in `left`. No cell is cut."""
    from rich.cells import cell_len

    lines = [[printable(str(cell)) for cell in row] for row in (header, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for number, line in enumerate(lines):
        gaps = [" " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)]
        cells = [cell + gaps[at] if at in left else gaps[at] + cell for at, cell in enumerate(line)]
        click.secho("  ".join(cells).rstrip(), bold=number == 0 or None)


class _NoteHandler(logging.Handler):
    """On a terminal, a stage's progress is one line that is drawn again and again, and gone at its end."""

    def __init__(self, redraws: bool) -> None:
        super().__init__()
        self._redraws, self._is_drawn = redraws, False

    def emit(self, record: logging.LogRecord) -> None:
        if self._is_drawn:
            click.echo(_ERASE_LINE, err=True, nl=False)
        self._is_drawn = False
        if not (self._redraws and hasattr(record, "finished")):
            print_note(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())
        elif not record.finished:
            # A line that wraps could not be erased.
            click.echo(record.getMessage()[: shutil.get_terminal_size().columns - 1], err=True, nl=False)
            self._is_drawn = True


def show_progress() -> None:
    """Send the library's progress and warnings to standard error."""
    logger = logging.getLogger("mico_os")
    logger.setLevel(logging.INFO)
    if not any(isinstance(handler, _NoteHandler) for handler in logger.handlers):
        redraws = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        logging.getLogger("mico_os.running.progress").setLevel(logging.DEBUG if redraws else logging.NOTSET)
        logger.addHandler(_NoteHandler(redraws))
