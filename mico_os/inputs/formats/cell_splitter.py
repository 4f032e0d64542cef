"""Splits the lines of a table into cells, whether or not its writer quoted them."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass

from mico_os.inputs.limits import MAX_RECORD_CHARACTERS, MAX_ROW_LINES

_OPENING = re.compile(' *"')
_CLOSING = re.compile('((?:[^"]++|"")*+)"')  # the rest of a quoted cell, in which a quote is doubled


class Lines:
    """Numbered lines, with a look ahead for cells that span several."""

    def __init__(self, blocks: Iterator[tuple[int, list[str]]]) -> None:
        self._blocks = blocks
        self._ahead: list[str] = []
        self._at = 0
        self.number = 1

    def peek(self, offset: int = 0) -> str | None:
        while self._at + offset >= len(self._ahead):
            if (block := next(self._blocks, None)) is None:
                return None
            del self._ahead[: self._at]
            self._at = 0
            self._ahead += block[1]
        return self._ahead[self._at + offset]

    def in_view(self, most: int) -> list[str]:
        return [] if self.peek() is None else self._ahead[self._at : self._at + most]

    def skip(self, count: int) -> None:
        self.peek(max(count - 1, 0))
        self._at += count
        self.number += count


def split_quoted(lines: Lines, delimiter: str) -> tuple[list[str], int] | None:
    """The next record's cells and its number of lines, or None if a quoted cell is not properly closed."""
    line, used, at = lines.peek() or "", 1, 0
    size = len(line)
    cells: list[str] = []
    while at <= len(line):
        opening = None if line.startswith(delimiter, at) else _OPENING.match(line, at)
        parts: list[str] = []
        if opening:
            at = opening.end()
            while not (closing := _CLOSING.match(line, at)):
                parts.append(line[at:])
                following = lines.peek(used) if used < MAX_ROW_LINES else None
                if following is None or (size := size + len(following) + 1) > MAX_RECORD_CHARACTERS:
                    return None
                line, used, at = following, used + 1, 0
            parts.append(closing[1])
            at = closing.end()
        end = found if (found := line.find(delimiter, at)) >= 0 else len(line)
        if opening and line[at:end].strip(" "):
            return None
        cells.append("\n".join(parts).replace('""', '"') if opening else line[at:end])
        at = end + 1
    return cells, used


def _is_enclosed(cell: str) -> bool:
    return len(cell) > 1 and cell[0] == cell[-1] == '"' and '"' not in cell[1:-1].replace('""', "")


def tabs_are_quoted(lines: list[str], width: int) -> bool | None:
    """Whether a TSV's writer quoted cells, if these lines tell. Many write `"` as an ordinary character."""
    rows = [cells for line in lines if '"' in line and len(cells := line.split("\t")) == width]
    trimmed = [cell.strip() for cells in rows for cell in cells]
    doubled = sum('""' in cell[1:-1] for cell in trimmed if _is_enclosed(cell))
    bare = sum('"' in cell[1:-1].replace('""', "") for cell in trimmed)
    return None if doubled == bare else doubled > bare


@dataclass
class Splitter:
    delimiter: str
    width: int
    quoted: bool | None  # None: the file has not shown yet
    forced: bool = False  # `quoted` comes from --quoting, and is no guess
    backslashes: bool = False  # a backslash escapes the next character

    def split_block(self, block: list[str]) -> list[list[str]] | None:
        """The fast path: all rows at once, or None unless each line is exactly one row of the right width."""
        text = "".join(block)
        if self.backslashes and "\\" in text:
            return None
        if '"' not in text or self.quoted is False:
            return self._if_regular(block, [line.split(self.delimiter) for line in block])
        return self._split_strictly(block) if self.quoted else None

    def split(self, lines: Lines) -> tuple[list[str] | None, int]:
        """The next record's cells, or None if its quotes are broken, and its number of lines."""
        line = lines.peek() or ""
        plain = line.split(self.delimiter)
        fits = len(plain) == self.width
        if self.backslashes and "\\" in line and (escaped := self._split_strictly([line], "\\")):
            return escaped[0], 1
        if '"' not in line or (self.quoted is False and (fits or self.forced)):
            return plain, 1
        if self.quoted is None and fits and self._quotes_are_text(plain, lines.peek(1)):
            return plain, 1
        record = split_quoted(lines, self.delimiter)
        if record and (len(record[0]) == self.width or not fits):
            return record
        if '\\"' in line and (escaped := self._split_strictly([line], "\\")):
            return escaped[0], 1
        paired = record is None and all(cell.count('"') % 2 == 0 for cell in plain)
        if fits and not self.forced and (paired or self.delimiter in "\t\n"):
            return plain, 1
        return record or (None, 1)

    def _quotes_are_text(self, cells: list[str], following: str | None) -> bool:
        marked = [cell for cell in map(str.strip, cells) if cell.startswith('"')]
        if all(map(_is_enclosed, marked)):
            # A writer quotes either every cell, or those that need it. Quotes that fit neither habit are text.
            return len(marked) < len(cells) and not any('""' in cell or "," in cell for cell in marked)
        return following is None or following.count(self.delimiter) + 1 == self.width

    def _split_strictly(self, lines: list[str], escape: str | None = None) -> list[list[str]] | None:
        if self.delimiter in " \n":
            return None
        reader = csv.reader(lines, delimiter=self.delimiter, escapechar=escape, skipinitialspace=True, strict=True)
        try:
            return self._if_regular(lines, list(reader))
        except csv.Error:
            return None

    def _if_regular(self, lines: list[str], rows: list[list[str]]) -> list[list[str]] | None:
        return rows if len(rows) == len(lines) and set(map(len, rows)) == {self.width} else None
