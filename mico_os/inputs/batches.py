"""What readers of every format hand on: some rows, and where each came from."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import Any, NamedTuple

Item = tuple[int, Any, Any]  # a row's number, the id that came beside it or None, and the row

# A line that is not JSON keeps its place among the rows, so that a bulk file's lines stay paired.
UNREADABLE: Any = object()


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

    @staticmethod
    def of(origin: Origin, items: Iterable[Item], *, verbatim: bool = False) -> "Records":
        numbers, ids, rows = list(zip(*items, strict=True)) or [()] * 3
        return Records(origin, numbers, list(rows), list(ids), verbatim)

    def __iter__(self) -> Iterator[Item]:
        return zip(self.numbers, self.ids or repeat(None), self.rows, strict=False)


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
