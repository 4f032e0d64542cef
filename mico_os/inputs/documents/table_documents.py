"""A table's rows as documents. A shop's export gives a product one row, and more for its variants and images."""

import re
from collections.abc import Iterable, Iterator, Mapping, Set

from mico_os.inputs.documents.column_types import ColumnType
from mico_os.inputs.documents.spool import Block
from mico_os.records import Json

_VARIANT = re.compile(r"(variant.?(id|sku)|option1 value|store_view_code)$", re.IGNORECASE)


def typed(rows: list[Json], columns: Mapping[str, ColumnType]) -> list[Json]:
    """Empty cells are left out, and a cell that does not fit its column's type stays text."""
    for name in rows[0].keys() & columns.keys():
        if parse := columns[name].parse:
            parsed = {cell: parse(cell) for cell in {row[name] for row in rows} if cell}
            for row in rows:
                row[name] = row[name] if (value := parsed.get(row[name])) is None else value
    return [{name: value for name, value in row.items() if value != ""} for row in rows]


def _continues_document(document: Json, row: Json, searched: Set[str]) -> bool:
    """A row with the same id adds to the document if it names another variant, or lacks text and brings none."""
    own, above = ({name: each[name] for name in searched if name in each} for each in (row, document))
    return own.items() < above.items() or any(_VARIANT.match(key) and row[key] != document.get(key) for key in row)


def with_rows_joined(blocks: Iterable[Block], searched: Set[str]) -> Iterator[Block]:
    ids: list[str] = []
    documents: list[Json] = []
    for block in blocks:
        for key, row in zip(*block, strict=True):
            if ids and key == ids[-1] and _continues_document(documents[-1], row, searched):
                for name, value in row.items():
                    if isinstance(held := documents[-1].setdefault(name, value), list):
                        if not isinstance(value, list):  # of vectors, the first stays
                            held.append(value)
                    elif held != value:
                        documents[-1][name] = [held, value]
            else:
                ids.append(key)
                documents.append(row)
        # The last document may go on in the next block.
        yield ids[:-1], documents[:-1]
        del ids[:-1], documents[:-1]
    yield ids, documents
