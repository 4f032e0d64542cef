"""The fields of a document, and the types that new ones get."""

import re
from collections.abc import Iterator
from typing import Any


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


def kind_of(value: Any) -> str:
    """The type of a field that a live write introduces with this value."""
    if isinstance(value, bool):
        return "boolean"
    if isinstance(value, int | float):
        return "long" if isinstance(value, int) and not fits_a_double(value) else "double"
    return "keyword"


def fits_a_double(number: int) -> bool:
    return abs(number) <= 1 << 53
