"""What readers of every format hand on: some rows, and where each came from."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


class Origin(NamedTuple):
    name: str
    unit: str = "line"

    def at(self, number: int) -> str:
        return f"{self.name}, {self.unit} {number}"


@dataclass
class Records:
    """JSON values. `ids` holds the ids that came beside the values, as in a bulk file."""

    origin: Origin
    numbers: Sequence[int]
    rows: list[Any]
    ids: list[Any] | None = None
    verbatim: bool = False  # the rows are an index's own documents


@dataclass
class Table:
    """Rows of trimmed cells, each as wide as the header."""

    origin: Origin
    numbers: Sequence[int]
    rows: list[list[str]]
    header: list[str]
    delimiter: str

    def records(self) -> Records:
        return Records(self.origin, self.numbers, [dict(zip(self.header, row, strict=True)) for row in self.rows])


Batch = Records | Table
