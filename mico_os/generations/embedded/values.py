"""Field values as tokens whose order as text is their order as values.

All fields share one tantivy field, so a live write can bring a field that the build never saw.
"""

import contextlib
import math
import re
import struct
from datetime import UTC, date, datetime, timedelta
from typing import Any

from mico_os.engines.fields import kind_of_first, leaves, parents_of
from mico_os.generations.schema import Schema
from mico_os.inputs.documents.vectors import VECTOR_TYPE

SEPARATOR = "\x1f"
_LONGEST_KEYWORD = 1024
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_DATE = re.compile(
    r"(\d{4})(?:-(\d\d)(?:-(\d\d)(?:T(\d\d)(?::(\d\d)(?::(\d\d)(?:[.,](\d+))?)?)?(Z|[+-]\d\d(?::?\d\d)?)?)?)?)?"
)


def _milliseconds(text: str, round_up: bool) -> int:
    found = _DATE.fullmatch(text)
    if not found:
        return int(text)
    *parts, fraction, zone = found.groups()
    unsaid = (0, 1, 1, 23, 59, 59) if round_up else (0, 1, 1, 0, 0, 0)
    year, month, day, hour, minute, second = (int(part or other) for part, other in zip(parts, unsaid, strict=True))
    moment = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    offset = 0 if zone in (None, "Z") else int(zone[:3]) * 60 + int(zone[0] + (zone[3:].lstrip(":") or "0"))
    thousandths = int(fraction[:3].ljust(3, "0")) if fraction else 999 * round_up
    return (moment - _EPOCH) // timedelta(milliseconds=1) - offset * 60_000 + thousandths


def typed(kind: str, value: Any, round_up: bool = False) -> Any:
    """The value as its field holds it. Raises ValueError where it cannot be one of that kind."""
    if isinstance(value, date):
        value = value.isoformat()
    text = str(value).lower() if isinstance(value, bool) else str(value)
    if kind == "keyword":
        return text
    if kind == "boolean":
        return ("false", "true").index(text)
    if kind == "date" and isinstance(value, str):
        return _milliseconds(value, round_up)
    with contextlib.suppress(ValueError):
        return int(text)
    if not math.isfinite(float(text)):
        raise ValueError(text)
    return float(text)


def token(path: str, value: Any) -> str:
    if isinstance(value, str):
        return f"{path}{SEPARATOR}s{value}"
    (bits,) = struct.unpack(">Q", struct.pack(">d", value + 0.0))
    bits ^= (1 << 64) - 1 if bits >> 63 else 1 << 63
    # Whole numbers past 2**53 differ by what the float dropped.
    dropped = value - int(float(value)) if isinstance(value, int) and abs(value) < 1 << 64 else 0
    return f"{path}{SEPARATOR}n{bits:016x}{dropped + 0x8000:04x}"


class FieldEncoder:
    """A field that the schema lacks takes its type from the first document that is accepted with it."""

    def __init__(self, schema: Schema) -> None:
        self._lenient = schema.lenient_fields
        self._kinds: dict[str, str] = {}
        self._objects: set[str] = set()
        self._learn({**schema.field_types, **{field.name: "text" for field in schema.text_fields}})
        self.added: dict[str, str] = {}

    def _learn(self, kinds: dict[str, str]) -> None:
        self._kinds |= kinds
        self._objects.update(parent for path in kinds for parent in parents_of(path))

    def tokens(self, source: Any) -> set[str]:
        """Raises ValueError, with the reason, for a document that a cluster's mapping would reject."""
        tokens: set[str] = set()
        new: dict[str, str] = {}
        for path, value in leaves(source):
            parents = parents_of(path)
            if path in self._objects or not self._kinds.keys().isdisjoint(parents):
                raise ValueError(f"field {path!r} is an object in some documents and a plain value in others")
            tokens.update(f"{each}{SEPARATOR}" for each in (*parents, path))
            kind = self._kinds.get(path) or new.setdefault(path, kind_of_first([value]))
            if kind in ("text", VECTOR_TYPE):
                continue
            try:
                held = typed(kind, value)
                if not isinstance(held, str) or len(held) <= _LONGEST_KEYWORD:
                    tokens.add(token(path, held))
            except (ValueError, OverflowError):
                if value != "" and path not in self._lenient:
                    raise ValueError(f"field {path!r} is of type {kind}, and {str(value)[:40]!r} is not") from None
        if new:
            self._learn(new)
            self.added |= new
        return tokens
