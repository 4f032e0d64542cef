"""What readers of every format hand on: some rows, and where each came from."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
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
    """JSON values, or a table's rows as objects whose values are trimmed cells."""

    origin: Origin
    numbers: Sequence[int]
    rows: list[Any]
    ids: list[Any] | None = None  # those that came beside the rows, as in a bulk file
    verbatim: bool = False  # the rows are an index's own documents
    delimiter: str | None = None  # of the table, if the rows are from one

    def __iter__(self) -> Iterator[Item]:
        return zip(self.numbers, self.ids or repeat(None), self.rows, strict=False)

    def with_rows(self, items: Iterable[Item]) -> "Records":
        """A batch with the same origin and these rows."""
        numbers, ids, rows = list(zip(*items, strict=True)) or [()] * 3
        return replace(self, numbers=numbers, rows=list(rows), ids=list(ids))
