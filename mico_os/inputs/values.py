"""Single values: ids, texts, dotted paths, and Python objects made fit for JSON."""

import base64
import datetime
import math
import numbers
import os
import re
import unicodedata
import uuid
from collections.abc import Callable, Mapping, Set
from decimal import Decimal
from typing import Any

import orjson

from mico_os.errors import InputError
from mico_os.inputs.field_names import parents
from mico_os.inputs.limits import MAX_DEPTH, MAX_RECORD_CHARACTERS, TOO_DEEP, TOO_LONG
from mico_os.inputs.messages import shown
from mico_os.records import Json

# The engine refuses a document that holds one of these.
METADATA = frozenset(
    {"_id", "_index", "_type", "_source", "_routing", "_version", "_seq_no", "_primary_term", "_score"}
    | {"_field_names", "_ignored", "_doc_count", "_data_stream_timestamp", "_nested_path"}
)

_SURROGATE = re.compile("[\ud800-\udfff]")
# What combines with the character before it: accents, Hangul vowels and finals, and the voicing marks of kana.
_MARK = re.compile("[\u0300-\u036f\u1160-\u11ff\u3099\u309a]")
_DECOMPOSED = re.compile(f".{_MARK.pattern}{{1,8}}")
_CONVERTERS: dict[Any, Callable[[Any], Any]] = {
    datetime.date | datetime.time: lambda value: value.isoformat(),
    datetime.timedelta: datetime.timedelta.total_seconds,
    Mapping: dict,
    Set: lambda value: sorted(value, key=str),
    tuple: list,
    os.PathLike | uuid.UUID: str,
    numbers.Real: float,
}


def as_id(value: object) -> str:
    """An id as text: 7, 7.0 and "7" are the same id, and "007" is another."""
    if isinstance(value, str):
        if not value.strip():
            raise InputError("the id is empty")
        if not value.isascii() and _SURROGATE.search(value):
            raise InputError(f"the id {shown(value)} is not valid Unicode")
        return str.__str__(value)
    if isinstance(value, numbers.Integral | uuid.UUID) and not isinstance(value, bool):
        return str(value)
    if isinstance(value, Decimal) and value.is_finite():
        return as_id(_converted(value))
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value):
        number = float(value)
        if abs(number) > 2**53:
            raise InputError(f"the id {number} is a rounded number; write it as text")
        return str(int(number)) if number.is_integer() else str(number)
    if isinstance(value, dict) and list(value) == ["$oid"]:
        return as_id(value["$oid"])
    raise InputError("the id is missing" if value is None else f"the id {shown(value)} is not text or a number")


def lookup(record: Json, path: str) -> Any:
    """The value at a dotted path, or None. A list of objects on the way gives a list of values."""
    if path in record or "." not in path:
        return record.get(path)
    for parent in parents(path):
        inner, rest = record.get(parent), path[len(parent) + 1 :]
        if isinstance(inner, dict) and (value := lookup(inner, rest)) is not None:
            return value
        if isinstance(inner, list):
            return [lookup(item, rest) for item in inner if isinstance(item, dict)] or None
    return None


def change_at(value: Any, path: str, change: Callable[[str], str]) -> Any:
    """Changes the strings at a dotted path, in place."""
    if isinstance(value, list):
        return [change_at(item, path, change) for item in value]
    if isinstance(value, dict):
        for key in filter(value.__contains__, [*parents(path), path]):
            value[key] = change_at(value[key], path[len(key) + 1 :], change)
    return change(value) if isinstance(value, str) and not path else value


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if isinstance(value, list):
        return "\n".join(filter(None, map(as_text, value)))
    return "" if value is None or isinstance(value, dict) else orjson.dumps(value).decode()


def has_loose_accents(text: str) -> bool:
    if text.isascii():
        return False
    # Looking for the marks' first bytes is many times quicker than the pattern.
    data = text.encode()
    suspect = b"\xcc" in data or b"\xcd" in data or b"\xe1" in data or b"\xe3" in data
    return suspect and _MARK.search(text) is not None


def composed(text: str) -> str:
    """Joins accents to their letters, as keyboards type them. Full NFC would also replace other characters."""
    return text if text.isascii() else _DECOMPOSED.sub(lambda found: unicodedata.normalize("NFC", found[0]), text)


def is_too_deep(value: Any, levels: int = MAX_DEPTH) -> bool:
    inner = value.values() if type(value) is dict else value if type(value) is list else ()
    return not levels or any(is_too_deep(each, levels - 1) for each in inner if type(each) in (dict, list))


def _converted(value: Any) -> Any:
    if type(value).__name__ in ("NaTType", "NAType"):  # the missing values of pandas
        return None
    if isinstance(value, Decimal):
        return int(value) if value.as_tuple().exponent == 0 else float(value)
    if isinstance(value, bytes):
        try:
            return value.decode()
        except UnicodeDecodeError:
            return base64.b64encode(value).decode()
    if type(value).__module__ == "numpy":
        # Nanosecond times become plain integers in `tolist`.
        return (value.astype("datetime64[us]") if value.dtype.kind == "M" else value).tolist()
    for kind, convert in _CONVERTERS.items():
        if isinstance(value, kind):
            return convert(value)
    raise InputError(f"a value of type {type(value).__name__} cannot be stored as JSON")


def _made_writable(value: Any, depth: int) -> Any:
    if isinstance(value, str):
        return value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if isinstance(value, int):
        return value if -(2**63) <= value < 2**64 else format(Decimal(value), "f")
    if value is None or type(value) is float:
        return value
    if depth > MAX_DEPTH:
        raise InputError(TOO_DEEP)
    if isinstance(value, dict):
        return {
            as_text(_made_writable(key, depth + 1)): _made_writable(inner, depth + 1) for key, inner in value.items()
        }
    if isinstance(value, list):
        return [_made_writable(inner, depth + 1) for inner in value]
    return _made_writable(_converted(value), depth + 1)


def json_copy(value: Any) -> tuple[Any, int]:
    """A copy that any JSON library can write, and its size. NaN becomes null, and a huge integer text."""
    try:
        data = orjson.dumps(value, default=_converted)
    except TypeError:
        data = orjson.dumps(_made_writable(value, 1))
    if len(data) > MAX_RECORD_CHARACTERS and len(data.decode()) > MAX_RECORD_CHARACTERS:
        raise InputError(TOO_LONG)
    copy = orjson.loads(data)
    if len(data) > 2 * MAX_DEPTH and data.count(b"[") + data.count(b"{") > MAX_DEPTH and is_too_deep(copy):
        raise InputError(TOO_DEEP)
    return copy, len(data)


def zeroed(data: bytes) -> bytes:
    """With every digit as 0, so that a plain search finds a long run of digits."""
    return data.translate(bytes.maketrans(b"123456789", b"000000000"))
