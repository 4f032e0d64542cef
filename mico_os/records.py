"""The plain records that pass between the parts of mico-os."""

import math
from typing import Any, Literal, NamedTuple

from mico_os.errors import UsageError

Json = dict[str, Any]
Space = Literal["cosine", "l2", "inner_product"]  # how the nearness of two vectors is measured

MAX_QUERY_CHARACTERS = 20_000


def listed(value: Any) -> list[Any]:
    """The query DSL takes one thing wherever it takes a list of them."""
    return list(value) if isinstance(value, list | tuple) else [value]


class TextField(NamedTuple):
    """A searched field. A document's score is the weighted sum of its fields' BM25 scores."""

    name: str
    weight: float = 1.0

    @classmethod
    def parse(cls, spec: str) -> "TextField":
        """Read `title` or `title^2`."""
        name, caret, suffix = spec.partition("^")
        try:
            weight = float(suffix) if caret else 1.0
        except ValueError:
            weight = math.nan
        if not name.strip() or not 0 < weight < math.inf:
            raise UsageError(f"text field {spec!r} must be a name, or a name and a positive weight such as title^2")
        return cls(name.strip(), weight)

    def __str__(self) -> str:
        return self.name if self.weight == 1 else f"{self.name}^{self.weight:g}"


class VectorField(NamedTuple):
    name: str
    dimensions: int
    space: Space


class Document(NamedTuple):
    id: str
    texts: tuple[str, ...]  # one for each text field, in order; "" where the document has none
    source: Json
    vector: bytes = b""  # as 32-bit numbers; empty where the document has none


class Link(NamedTuple):
    query: str
    doc_id: str
    weight: float = 1.0
    relation: str = "link"


def without(options: Json, *keys: str) -> Json:
    return {key: value for key, value in options.items() if key not in keys}
