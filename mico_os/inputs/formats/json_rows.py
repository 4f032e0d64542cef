"""JSON Lines, a JSON array of any size, and objects that span lines.

ijson is not used: it refuses NaN, a last comma, a raw tab and integers over 64 bits, and its errors name no line.
"""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import orjson

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import UNREADABLE, Origin, Records
from mico_os.inputs.formats import mongo
from mico_os.inputs.formats.python_objects import copy_records
from mico_os.inputs.formats.text_stream import Text
from mico_os.inputs.limits import BATCH_CHARACTERS, MAX_DEPTH, MAX_RECORD_CHARACTERS, TOO_DEEP, too_long
from mico_os.inputs.values import is_too_deep, json_copy, zeroed

_REMARKS = ("//", "#", "```")
_FILLER = re.compile(r"(?:[\s,]+|(?://|#|```).*\n?){0,1000}")
_START = re.compile(r'\{\s*["}]|\[\s*(?:[{\[\]]|"(?:[^"\\\n]|\\.)*"\s*(?:,|\]\s*$))')
_LENIENT = json.JSONDecoder(strict=False, object_hook=mongo.unwrapped)


def _skip_separators(text: str, start: int) -> int:
    return filler.end() if (filler := _FILLER.match(text, start)) else start


def looks_like_json(head: str) -> bool:
    return _START.match(head, _skip_separators(head, 0)) is not None


def read_json(text: Text, bad: BadRows) -> Iterator[Records]:
    lines = [line.strip() for line in text.head[_skip_separators(text.head, 0) :].split("\n", 5)[:5]]
    first = lines[0]
    if first.startswith("["):
        by_line = len(lines) > 1 and first.endswith("]") and lines[1].startswith("[")
    else:
        # A broken first line must not hide that the others hold a record each.
        others = re.search(r"^\{.*\}\s*$", text.head, re.MULTILINE)
        by_line = not first.startswith("{") or len(lines) == 1 or first.endswith("}")
        by_line = by_line or (others is not None and not first.endswith(("[", "{")))
    if by_line:
        return _read_lines(text, bad)
    unit = "line" if "\n" in text.head.strip() else "item"
    items = ((line if unit == "line" else item, None, value) for item, (line, value) in enumerate(_values(text), 1))
    return copy_records(items, Origin(text.name, unit), bad)


def _has_huge_number(text: str) -> bool:
    """Whether an integer may not fit in 64 bits. orjson would round it, and an id must keep every digit."""
    shapes = zeroed(text.encode())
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
    except orjson.JSONDecodeError:
        return None
    long = (at for at, line in enumerate(lines) if len(line) > 2 * MAX_DEPTH)
    suspects = (rows[at] for at in long if lines[at].count("[") + lines[at].count("{") > MAX_DEPTH)
    return None if any(map(is_too_deep, suspects)) else rows


def _parse_leniently(line: str) -> Any:
    try:
        value = _LENIENT.decode(line.strip().removesuffix(","))
    except (ValueError, RecursionError) as error:
        place = f" at column {error.colno}" if isinstance(error, json.JSONDecodeError) else ""
        raise InputError(_cause(error) + place) from None
    return json_copy(value)[0]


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


def _value_at(window: str, start: int) -> tuple[Any, int]:
    """The value and its end, or the error and how far the parser came."""
    try:
        return _LENIENT.raw_decode(window, start)
    except json.JSONDecodeError as error:
        return error, len(window) if error.msg.startswith("Unterminated") else error.pos
    except (ValueError, RecursionError) as error:
        return error, start


def _values(text: Text) -> Iterator[tuple[int, Any]]:
    """Each value with its line, from a window that slides over the text. An outer array gives its items."""
    pieces, window, at, line, in_array = text.pieces, "", 0, 1, False
    while True:
        start = _skip_separators(window, at)
        is_bracket = window.startswith("]" if in_array else "[", start)
        value, end = (None, start + 1) if is_bracket else _value_at(window, start)
        # What ends near the window's edge may be only half of a record, a remark or a number.
        if end + 64 > len(window):
            if (unread := len(window) - at) > MAX_RECORD_CHARACTERS:
                raise too_long(text.name, line + window.count("\n", at, start))
            # Doubling the unread text has a long record parsed only a few times.
            if more := "".join(islice(pieces, min(unread, MAX_RECORD_CHARACTERS - unread) // BATCH_CHARACTERS + 1)):
                window, at = window[at:] + more, 0
                continue
        line += window.count("\n", at, start)
        if start == len(window) and not in_array:
            return
        if isinstance(value, Exception):
            line += window.count("\n", start, getattr(value, "pos", start))
            cause = "the JSON array is not closed; the file is cut short" if start == len(window) else _cause(value)
            raise InputError(f"{text.name}, line {line}: {cause}")
        if not is_bracket:
            yield line, value
        at, line, in_array = end, line + window.count("\n", start, end), in_array != is_bracket
