"""Finds a table's delimiter and its header, which may stand below a title.

csv.Sniffer takes the wrong delimiter for 13 of 32 tables in the tests. CleverCSV takes the right one, but it splits a
single column at its commas, and neither finds a header below a title.
"""

import re
from collections import Counter
from typing import NamedTuple

from mico_os.errors import InputError
from mico_os.inputs.field_names import fold, parents
from mico_os.inputs.formats.cell_splitter import Lines, split_quoted
from mico_os.inputs.formats.text_stream import Text
from mico_os.inputs.limits import MAX_FIELDS
from mico_os.inputs.messages import shown
from mico_os.inputs.options import ReadOptions

_DELIMITERS = "\t,;|"
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*', re.IGNORECASE)
_ROWS_SEEN = 100  # the header and the delimiter are judged by this many rows


class Header(NamedTuple):
    names: list[str]
    delimiter: str
    first_line: int  # counted from 0
    end_line: int
    known: int  # how many of its names are ones that we look for
    regular: float  # the share of the rows below it that are as wide


class _Row(NamedTuple):
    cells: list[str]
    first_line: int
    end_line: int


def _first_rows(head: list[str], start: int, delimiter: str, quoted: bool) -> list[_Row]:
    lines = Lines(iter([(1, head)]))
    lines.skip(start)
    rows: list[_Row] = []
    while len(rows) < _ROWS_SEEN and (line := lines.peek()) is not None:
        cells, used = (quoted and '"' in line and split_quoted(lines, delimiter)) or (line.split(delimiter), 1)
        cells = [cell.strip() for cell in cells]
        if any(cells) and not line.startswith("```"):
            rows.append(_Row(cells, lines.number - 1, lines.number - 1 + used))
        lines.skip(used)
    return rows


def _choose(rows: list[_Row], delimiter: str, wanted: frozenset[str]) -> Header:
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda size: (widths[size], size))
    known = [len({fold(cell) for cell in row.cells if len(cell) < 200} & wanted) for row in rows]
    filled = [sum(map(bool, row.cells)) for row in rows]
    full = next((at for at, row in enumerate(rows) if len(row.cells) == width and filled[at] > width / 2), 0)
    # One known name below the first full row is more likely a value than a header.
    at = next((at for at in range(len(rows)) if known[at] > 1 and len(rows[at].cells) >= width - 1), None)
    if at is None or (known[full] and width > 2 and filled[full] == width and full < at):
        above = [at for at in range(full + 1) if known[at] and len(rows[at].cells) >= min(width, 2)]
        at = above[-1] if above else next((at for at in range(len(rows)) if known[at] > 1), full)
    if width == 1 and not known[at]:
        # In a single column, only an empty row sets a title apart from the header.
        apart = (at for at in range(1, min(len(rows), 8)) if rows[at].first_line > rows[at - 1].end_line)
        at = next((at for at in apart if known[at]), at)
    if width == 1 and not known[at] and len(rows[-1].cells) > 1:
        # The lines of a title may outnumber the rows of a short table.
        last = len(rows[-1].cells)
        at = next((at for at, row in enumerate(rows[:-1]) if known[at] and len(row.cells) == last), at)
    row, below = rows[at], rows[at + 1 :]
    regular = sum(len(other.cells) == len(row.cells) for other in below) / len(below) if below else 1.0
    return Header(row.cells, delimiter, row.first_line, row.end_line, known[at], regular)


def find_header(text: Text, wanted: frozenset[str], options: ReadOptions, likely: str | None) -> Header | None:
    """The likeliest header, or None if the text is blank. `likely` is the delimiter that the file's name suggests."""
    head = text.head_lines()
    declared = _SEP_LINE.fullmatch(head[0])
    start = 1 if declared else text.comment_lines()
    # A header may itself start with `#`, as in `#,id,title`.
    if not declared and start and not wanted.isdisjoint(map(fold, re.split(f"[{_DELIMITERS}]", head[start - 1]))):
        start -= 1
    delimiters = options.delimiter or (declared[1] if declared else _DELIMITERS)
    candidates = []
    for delimiter in delimiters:
        if rows := _first_rows(head, start, delimiter, options.quoting != "none"):
            header = _choose(rows, delimiter, wanted)
            if options.columns and header.known < 2:
                regular = sum(len(row.cells) == len(options.columns) for row in rows) / len(rows)
                header = Header(list(options.columns), delimiter, start, start, 0, regular)
            candidates.append(header)
    if not candidates:
        return None
    return max(
        candidates,
        key=lambda header: (
            min(header.known, 2),
            len(header.names) > 1 and header.regular > 0.5,
            header.known,
            header.regular,
            header.delimiter == likely,
            len(header.names),
        ),
    )


def column_names(name: str, header: Header, wanted: frozenset[str]) -> list[str]:
    """A distinct name for each column, which the engine will accept."""
    if len(header.names) > MAX_FIELDS:
        raise InputError(f"{name}, line {header.first_line + 1}: more columns than the limit of {MAX_FIELDS:,}")
    # The engine reads a dot as a step into an object: `No.` is an error, and so is `price.net` beside `price`.
    plain = [".".join(filter(str.strip, " ".join(cell.split()).split("."))) for cell in header.names]
    taken = set(plain)
    names: dict[str, None] = {}
    for number, column in enumerate(plain, 1):
        if not taken.isdisjoint(parents(column)):
            column = column.replace(".", "_")
        if column in names and fold(column) in wanted:
            raise InputError(
                f"{name}, line {header.first_line + 1}: two columns are called {shown(column)}; rename one"
            )
        while not column or column in names:
            column = f"{column or 'column'}_{number}"
        names[column] = None
    return list(names)
