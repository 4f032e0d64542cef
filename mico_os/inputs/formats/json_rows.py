"""JSON Lines, a JSON array of any size, and objects that span lines.

ijson is not used: it refuses NaN, a last comma, a raw tab and integers over 64 bits, and its errors name no line.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import orjson

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import UNREADABLE, Origin, Records
from mico_os.inputs.formats import mongo
from mico_os.inputs.formats.python_objects import copy_records
from mico_os.inputs.formats.text_stream import Text
from mico_os.inputs.limits import MAX_DEPTH, MAX_RECORD_CHARACTERS, TOO_DEEP, too_long
from mico_os.inputs.values import check_depth, portable

_REMARKS = ("//", "#", "```")
_FILLER = re.compile(r"(?:[\s,]+|(?://|#|```).*\n?){0,1000}")
_START = re.compile(r'\{\s*["}]|\[\s*(?:[{\[\]]|"(?:[^"\\\n]|\\.)*"\s*(?:,|\]\s*$))')
_LENIENT = json.JSONDecoder(strict=False, object_hook=mongo.unwrapped)
# Turns every digit into 0, so that a plain search finds a long run of digits.
_DIGITS = bytes.maketrans(b"123456789", b"000000000")


def _past_filler(text: str, start: int) -> int:
    filler = _FILLER.match(text, start)
    return filler.end() if filler else start


def _content(head: str) -> str:
    return head[_past_filler(head, 0) :]


def looks_like_json(head: str) -> bool:
    return _START.match(_content(head)) is not None


def read_json(text: Text, bad: BadRows) -> Iterator[Records]:
    lines = [line.strip() for line in _content(text.head).split("\n", 5)[:5]]
    first = lines[0]
    if first.startswith("["):
        by_line = len(lines) > 1 and first.endswith("]") and lines[1].startswith("[")
    else:
        # A broken first line must not hide that the others hold a record each.
        others = re.search(r"^\{.*\}\s*$", text.head, re.MULTILINE)
        by_line = not first.startswith("{") or len(lines) == 1 or first.endswith("}")
        by_line = by_line or (others is not None and not first.endswith(("[", "{")))
    return _read_lines(text, bad) if by_line else _Values(text).read(bad)


def _has_huge_number(text: str) -> bool:
    """Whether an integer may not fit in 64 bits. orjson would round it, and an id must keep every digit."""
    shapes = text.encode().translate(_DIGITS)
    return b"0" * 19 in shapes and (b"0" * 20 in shapes or b"-" + b"0" * 19 in shapes)


def _cause(error: Exception) -> str:
    if not isinstance(error, json.JSONDecodeError):
        return TOO_DEEP if isinstance(error, RecursionError) else "a number has too many digits"
    return "not valid JSON: " + error.msg[0].lower() + error.msg[1:].removesuffix(" at").removesuffix(" starting")


def _parse_plain(lines: list[str]) -> list[Any] | None:
    """The fast path: the values of lines that are all ordinary, or None."""
    text = "".join(lines)
    if _has_huge_number(text) or ("$" in text and mongo.WRAPPER.search(text)):
        return None
    try:
        rows = list(map(orjson.loads, lines))
        if max(map(len, lines)) > 2 * MAX_DEPTH:
            for line, row in zip(lines, rows, strict=True):
                if line.count("[") + line.count("{") > MAX_DEPTH:
                    check_depth(row)
    except (orjson.JSONDecodeError, InputError):
        return None
    return rows


def _parse_leniently(line: str) -> Any:
    try:
        value = _LENIENT.decode(line.strip().removesuffix(","))
    except (ValueError, RecursionError) as error:
        place = f" at column {error.colno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(_cause(error) + place) from None
    return portable(value)[0]


def _read_lines(text: Text, bad: BadRows) -> Iterator[Records]:
    origin = Origin(text.name)
    for first, lines in text.blocks():
        if rows := _parse_plain(lines):
            yield Records(origin, range(first, first + len(rows)), rows)
            continue
        numbers, rows = [], []
        for number, line in enumerate(lines, first):
            if line.strip() and not line.lstrip().startswith(_REMARKS):
                numbers.append(number)
                try:
                    rows += _parse_plain([line]) or [_parse_leniently(line)]
                except InputError as error:
                    bad.add(origin, number, str(error), line)
                    rows.append(UNREADABLE)
        yield Records(origin, numbers, rows)


class _Values:
    """Takes one value at a time from a window that slides over the text."""

    def __init__(self, text: Text) -> None:
        self._name = text.name
        self._by_line = "\n" in text.head.strip()
        self._pieces = text.pieces()
        self._window = ""
        self._at = 0
        self._line = 1

    def read(self, bad: BadRows) -> Iterator[Records]:
        origin = Origin(self._name, "line" if self._by_line else "item")
        values = enumerate(self._values(), 1)
        items = ((line if self._by_line else item, None, value) for item, (line, value) in values)
        return copy_records(items, origin, bad)

    def _values(self) -> Iterator[tuple[int, Any]]:
        in_array = False
        while character := self._next_character():
            if character == ("]" if in_array else "["):
                in_array = not in_array
                self._at += 1
            else:
                yield self._line, self._take()
        if in_array:
            raise InputError(f"{self._name}, line {self._line}: the JSON array is not closed; the file is cut short")

    def _advance(self, to: int) -> None:
        self._line += self._window.count("\n", self._at, to)
        self._at = to

    def _extend(self) -> bool:
        """Double the unread text, so that a long record is parsed only a few times."""
        parts = [self._window[self._at :]]
        size = unread = len(parts[0])
        if unread > MAX_RECORD_CHARACTERS:
            raise too_long(self._name, self._line)
        while size <= min(2 * unread, MAX_RECORD_CHARACTERS) and (piece := next(self._pieces, "")):
            parts.append(piece)
            size += len(piece)
        self._window, self._at = "".join(parts), 0
        return size > unread

    def _next_character(self) -> str:
        """Move to the next thing that is not a space, a comma or a remark."""
        while True:
            end = _past_filler(self._window, self._at)
            # What is near the window's edge may be half of a remark or of a number.
            if end + 64 > len(self._window):
                if self._extend():
                    continue
                end = _past_filler(self._window, self._at)
            self._advance(end)
            return self._window[end : end + 1]

    def _take(self) -> Any:
        while True:
            try:
                value, end = _LENIENT.raw_decode(self._window, self._at)
            except json.JSONDecodeError as error:
                line = self._line + self._window.count("\n", self._at, error.pos)
                cut_short = error.msg.startswith("Unterminated") or error.pos > len(self._window) - 16
                if not (cut_short and self._extend()):
                    raise InputError(f"{self._name}, line {line}: {_cause(error)}") from None
            except (ValueError, RecursionError) as error:
                raise InputError(f"{self._name}, line {self._line}: {_cause(error)}") from None
            else:
                self._advance(end)
                return value
