"""Logs that list all documents of a query inside its row, as the exports of judgement tools do."""

from collections.abc import Iterator
from typing import Any

from mico_os.inputs.batches import Records
from mico_os.inputs.field_names import DOC_ID, find
from mico_os.records import Json

_MAPS = ("ratings", "judgments", "judgements", "relevant_documents")  # objects from id to grade, or from grade to ids


def _pairs(key: str, value: Any, asked: list[str]) -> Iterator[Json]:
    """The fields of each document, if the value lists documents. `asked` has the paths that flags name."""
    if isinstance(value, dict) and key in _MAPS:
        for name, inner in value.items():
            if isinstance(inner, list):
                yield {"doc_id": inner, "grade": name}
            else:
                yield {"doc_id": name} | (inner if isinstance(inner, dict) else {"grade": inner})
    elif isinstance(value, list):
        for item in (item for item in value if isinstance(item, dict)):
            # A field keeps its whole path if a flag names it so, and goes by its own name otherwise.
            names = {name: f"{key}.{name}" for name in item if find([f"{key}.{name}"], asked)}
            if column := find([*asked, *DOC_ID], item) or next(iter(names), None):
                if column in ("id", "_id") and column not in asked:
                    names.setdefault(column, "doc_id")
                yield {names.get(name, name): inner for name, inner in item.items()}


def _flattened(row: Any, asked: list[str]) -> list[Any]:
    for key, value in row.items() if isinstance(row, dict) else ():
        if pairs := list(_pairs(key, value, asked)):
            rest = {name: inner for name, inner in row.items() if name != key}
            return [rest | pair for pair in pairs]
    return [row]


def one_pair_a_row(batch: Records, asked: list[str]) -> Records:
    return Records.of(
        batch.origin, ((number, None, pair) for number, _, row in batch for pair in _flattened(row, asked))
    )
