"""The fields of a document, and the types that new ones get."""

import functools
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from mico_os.errors import Rejection
from mico_os.inputs.cells import ISO_DATE
from mico_os.inputs.limits import MAX_DEPTH

MAX_ID_BYTES = 512
HUGE_DIGITS = len(str(1 << 53))  # the fewest that a number can have if it `is_huge`
LOSES_DIGITS = (
    "field {!r} is a double, which would lose digits of a whole number past 2^53; index again with this document among "
    "the others, or with a mapping that makes the field a long"
)


def id_too_long(identifier: str) -> Rejection | None:
    """We check this, since one such id makes a cluster refuse the whole request."""
    if len(identifier) * 4 > MAX_ID_BYTES and (size := len(identifier.encode())) > MAX_ID_BYTES:
        return Rejection(identifier, f"its id is {size:,} bytes long, and the limit is {MAX_ID_BYTES}")
    return None


def leaves(value: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Every value with its dotted path."""
    if isinstance(value, dict):
        for name, child in value.items():
            yield from leaves(child, f"{path}.{name}" if path else name)
    elif isinstance(value, list):
        for child in value:
            yield from leaves(child, path)
    elif value is not None:
        yield path, value


def parents_of(path: str) -> list[str]:
    return [path[: dot.start()] for dot in re.finditer(r"\.", path)] if "." in path else []


def kind_of_first(values: Sequence[Any]) -> str:
    """The type of a field that a live write introduces with these values. As in one index, the first decides."""
    first = values[0]
    if isinstance(first, bool):
        return "boolean"
    if isinstance(first, int | float):
        return "long" if isinstance(first, int) and any(map(is_huge, values)) else "double"
    return "date" if ISO_DATE.fullmatch(first) else "keyword"


def is_huge(value: Any) -> bool:
    """Whether it is a whole number that a double cannot tell from its neighbours."""
    return type(value) is int and abs(value) > 1 << 53


def columns_of(documents: Iterable[dict[str, Any]], prefix: str = "") -> dict[str, list[Any]]:
    """What `leaves` finds in many documents, by path. It works a field at a time, which is several times quicker."""
    by_key: defaultdict[str, list[Any]] = defaultdict(list)
    for document in documents:
        for key, value in document.items():
            by_key[key].append(value)
    columns: dict[str, list[Any]] = {}
    for key, values in by_key.items():
        while list in (types := set(map(type, values))):
            values = [item for value in values for item in (value if type(value) is list else (value,))]
        found = {prefix + key: values}
        if dict in types or type(None) in types:
            found = {prefix + key: [value for value in values if value is not None and type(value) is not dict]}
            if prefix.count(".") < MAX_DEPTH:  # an engine maps nothing so deep, but keeps it in `_source`
                found |= columns_of((value for value in values if type(value) is dict), f"{prefix}{key}.")
        for path, plain in found.items():
            if plain:
                columns.setdefault(path, []).extend(plain)
    return columns


def as_strings(values: Sequence[Any]) -> Sequence[str]:
    """As a keyword or text field reads them. Fractions must be text already."""
    if set(map(type, values)) == {str}:
        return values
    return [value if type(value) is str else str(value).lower() for value in values]


def document_of(columns: Mapping[str, Any]) -> dict[str, Any]:
    """One document with these values at these paths."""
    document: dict[str, Any] = {}
    for path, values in columns.items():
        *parents, last = path.split(".")
        functools.reduce(lambda inner, name: inner.setdefault(name, {}), parents, document)[last] = values
    return document
