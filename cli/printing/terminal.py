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


class _ProgressLine:
    """The terminal's last line, while a stage is under way."""

    _is_drawn = False

    @classmethod
    def draw(cls, text: str) -> None:
        """In the place of what was there. It is cut to fit, since a line that wraps could not be erased."""
        if cls._is_drawn or text:
            click.echo(
                _ERASE_LINE * cls._is_drawn + text[: shutil.get_terminal_size().columns - 1],
                err=True,
                nl=False,
                color=True,
            )
        cls._is_drawn = bool(text)


def print_note(text: str) -> None:
    _ProgressLine.draw("")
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
    def __init__(self, redraws: bool) -> None:
        super().__init__()
        self._redraws = redraws

    def emit(self, record: logging.LogRecord) -> None:
        if self._redraws and hasattr(record, "is_progress"):
            _ProgressLine.draw(record.getMessage())
        else:
            print_note(("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def show_progress(*, shares_terminal: bool = False) -> None:
    """Send the library's progress and warnings to standard error. Processes that share a terminal redraw no line."""
    logger = logging.getLogger("mico_os")
    logger.setLevel(logging.INFO)
    if not any(isinstance(handler, _NoteHandler) for handler in logger.handlers):
        redraws = not shares_terminal and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        logging.getLogger("mico_os.running.progress").setLevel(logging.DEBUG if redraws else logging.NOTSET)
        logger.addHandler(_NoteHandler(redraws))
