"""A table's rows as documents. A shop's export gives a product one row, and more for its variants and images."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Set

from mico_os.inputs.documents.column_types import ColumnType
from mico_os.inputs.documents.spool import Block
from mico_os.inputs.values import METADATA
from mico_os.records import Json


def typed(header: Sequence[str], rows: list[list[str]], columns: Mapping[str, ColumnType]) -> list[Json]:
    sources: list[Json] = [{} for _ in rows]
    for name, cells in zip(header, zip(*rows, strict=True), strict=True):
        if not name or name in METADATA:
            continue
        parse = columns[name].parse if name in columns else None
        parsed = {cell: value for cell in set(cells) if (value := parse(cell)) is not None} if parse else {}
        for source, cell in zip(sources, cells, strict=True):
            if cell:
                source[name] = parsed.get(cell, cell)
    return sources


def _add_values(document: Json, row: Json) -> None:
    for name, value in row.items():
        if isinstance(held := document.setdefault(name, value), list):
            held.append(value)
        elif held != value:
            document[name] = [held, value]


def with_rows_joined(blocks: Iterable[Block], searched: Set[str]) -> Iterator[Block]:
    """A row goes on with the document above if it has the same id, and leaves out text but brings none."""
    ids: list[str] = []
    documents: list[Json] = []
    for block in blocks:
        for key, row in zip(*block, strict=True):
            if ids and key == ids[-1] and _texts(row, searched) < _texts(documents[-1], searched):
                _add_values(documents[-1], row)
            else:
                ids.append(key)
                documents.append(row)
        # The last document may go on in the next block.
        yield ids[:-1], documents[:-1]
        del ids[:-1], documents[:-1]
    yield ids, documents


def _texts(row: Json, searched: Set[str]) -> set[tuple[str, str]]:
    return {(name, row[name]) for name in searched if name in row}
