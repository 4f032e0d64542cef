"""Logs that list all documents of a query inside its row, as the exports of judgement tools do."""

import re
from collections.abc import Iterator
from typing import Any

from mico_os.inputs.batches import Records
from mico_os.inputs.field_names import DOC_ID, QUERY, QUERY_ID, find
from mico_os.inputs.logs.column_roles import NO_DOCUMENTS, asked_names
from mico_os.inputs.options import ReadOptions
from mico_os.records import Json

_MAPS = ("ratings", "judgments", "judgements", "relevant_documents")  # objects from id to grade, or from grade to ids
_LISTS = re.compile("rating|judg|result|hit|doc|product|item|click|impression", re.IGNORECASE)


def _pairs(key: str, value: Any, asked: list[str]) -> Iterator[Json]:
    """The fields of each document, if the value lists documents. `asked` has the paths that flags name."""
    for name, inner in value.items() if isinstance(value, dict) and key in _MAPS else ():
        fields = inner if isinstance(inner, dict) else {"grade": inner}
        yield {"doc_id": inner, "grade": name} if isinstance(inner, list) else {"doc_id": name} | fields
    for item in (item for item in value if isinstance(item, dict)) if isinstance(value, list) else ():
        # A field keeps its whole path if a flag names it so, and goes by its own name otherwise.
        pair = {find([f"{key}.{name}"], asked) or name: inner for name, inner in item.items()}
        column = find([*asked, *(DOC_ID if _LISTS.search(key) else ())], pair)
        if column in ("id", "_id") and column not in asked:
            pair["doc_id"] = pair.pop(column)  # or it would pass for the row's own id
        if column:
            yield pair


def one_pair_a_row(batch: Records, options: ReadOptions) -> Records:
    asked = list(filter(None, asked_names(options)))

    def flattened(row: Any) -> list[Any]:
        for key, value in row.items() if isinstance(row, dict) and options.doc_id_field != NO_DOCUMENTS else ():
            if pairs := list(_pairs(key, value, asked)):
                return [{name: row[name] for name in row if name != key} | pair for pair in pairs]
        return [row]

    return batch.with_rows((number, None, pair) for number, _, row in batch for pair in flattened(row))


def rows_by_query(value: Any, *, has_topics: bool, is_topics: bool) -> list[Json]:
    """The rows of `{"q1": {"7": 2}}`, in which evaluation libraries keep qrels, or of topics as `{"q1": "saw"}`."""
    if not isinstance(value, dict) or find([*QUERY, *QUERY_ID, "text"], value):
        return []
    if is_topics:
        are_texts = all(isinstance(text, str) for text in value.values())
        return [{"query_id": key, "query": text} for key, text in value.items()] if are_texts else []
    if not all(isinstance(own, dict) for own in value.values()):
        return []
    cells = [(key, each) for own in value.values() for key, each in own.items()]
    are_grades = sum(re.fullmatch(r"-?[\d.]+", str(each)) is not None for _, each in cells) > len(cells) / 2
    if not are_grades or find([*QUERY, *QUERY_ID], {key for key, _ in cells}):
        return []
    name = "query_id" if has_topics or all(re.fullmatch(r"[A-Za-z_-]{0,8}\d+", key) for key in value) else "query"
    return [{name: key, "doc_id": doc, "grade": grade} for key, own in value.items() for doc, grade in own.items()]
