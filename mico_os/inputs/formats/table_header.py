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
    known: int = 0  # how many of its names are ones that we look for
    regular: float = 0  # the share of the rows below it that are as wide

    def likeliness(self, likely: str | None) -> tuple[float, ...]:
        """A sort key. Two known names count for most, then rows that fit several columns. The rest breaks ties."""
        is_table = len(self.names) > 1 and self.regular > 0.5
        return min(self.known, 2), is_table, self.known, self.regular, self.delimiter == likely, len(self.names)


def _first_rows(head: list[str], start: int, delimiter: str, quoted: bool) -> list[Header]:
    """Each row that is not empty, as a header that is yet to be judged."""
    lines = Lines(iter([(1, head)]))
    lines.skip(start)
    rows: list[Header] = []
    while len(rows) < _ROWS_SEEN and (line := lines.peek()) is not None:
        cells, used = (quoted and '"' in line and split_quoted(lines, delimiter)) or (line.split(delimiter), 1)
        if any(cells := [cell.strip() for cell in cells]) and not line.startswith("```"):
            rows.append(Header(cells, delimiter, lines.number - 1, lines.number - 1 + used))
        lines.skip(used)
    return rows


def _choose(rows: list[Header], wanted: frozenset[str]) -> Header:
    widths = Counter(len(row.names) for row in rows)
    width = max(widths, key=lambda size: (widths[size], size))
    known = [len({fold(cell) for cell in row.names if len(cell) < 200} & wanted) for row in rows]
    filled = [sum(map(bool, row.names)) for row in rows]
    full = next((at for at, row in enumerate(rows) if len(row.names) == width and filled[at] > width / 2), 0)
    # One known name below the first full row is more likely a value than a header.
    at = next((at for at in range(len(rows)) if known[at] > 1 and len(rows[at].names) >= width - 1), None)
    if at is None or (known[full] and width > 2 and filled[full] == width and full < at):
        above = [at for at in range(full + 1) if known[at] and len(rows[at].names) >= min(width, 2)]
        at = above[-1] if above else next((at for at in range(len(rows)) if known[at] > 1), full)
    if width == 1 and not known[at]:
        # A title may have more lines than the table. In a single column, only an empty row sets it apart.
        apart = [at for at in range(1, min(len(rows), 8)) if rows[at].first_line > rows[at - 1].end_line]
        as_last = [at for at, row in enumerate(rows[:-1]) if len(row.names) == len(rows[-1].names) > 1]
        at = next((at for at in apart + as_last if known[at]), at)
    row, below = rows[at], rows[at + 1 :]
    regular = sum(len(other.names) == len(row.names) for other in below) / len(below) if below else 1.0
    return row._replace(known=known[at], regular=regular)


def find_header(text: Text, wanted: frozenset[str], options: ReadOptions, likely: str | None) -> Header | None:
    """The likeliest header, or None if the text is blank. `likely` is the delimiter that the file's name suggests."""
    head = text.head_lines()
    declared = _SEP_LINE.fullmatch(head[0])
    start = 1 if declared else text.comment_lines()
    # A header may itself start with `#`, as in `#,id,title`.
    above, below = "".join(head[start - 1 : start]), "".join(head[start : start + 1])
    if not declared and any(0 < above.count(each) <= below.count(each) for each in _DELIMITERS):
        start -= 1
    candidates = []
    for delimiter in options.delimiter or (declared[1] if declared else _DELIMITERS):
        if rows := _first_rows(head, start, delimiter, options.quoting != "none"):
            header = _choose(rows, wanted)
            if options.columns and header.known < 2:
                regular = sum(len(row.names) == len(options.columns) for row in rows) / len(rows)
                header = Header(list(options.columns), delimiter, start, start, 0, regular)
            candidates.append(header)
    return max(candidates, key=lambda header: header.likeliness(likely), default=None)


def column_names(name: str, header: Header, wanted: frozenset[str]) -> list[str]:
    """A distinct name for each column, which the engine will accept."""
    place = f"{name}, line {header.first_line + 1}"
    if len(header.names) > MAX_FIELDS:
        raise InputError(f"{place}: more columns than the limit of {MAX_FIELDS:,}")
    # The engine reads a dot as a step into an object: `No.` is an error, and so is `price.net` beside `price`.
    plain = [".".join(filter(str.strip, " ".join(cell.split()).split("."))) for cell in header.names]
    taken = set(plain)
    names: dict[str, None] = {}
    for number, column in enumerate(plain, 1):
        if not taken.isdisjoint(parents(column)):
            column = column.replace(".", "_")
        if column in names and fold(column) in wanted:
            raise InputError(f"{place}: two columns are called {shown(column)}; rename one")
        while not column or column in names:
            column = f"{column or 'column'}_{number}"
        names[column] = None
    return list(names)
