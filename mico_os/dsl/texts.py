"""The texts that a body asks for, and the fields that it asks them of."""

from collections.abc import Callable, Iterator
from typing import Any

from mico_os.dsl.clause_options import MATCH_KINDS
from mico_os.records import Json

_TEXT_CLAUSES = ("multi_match", "combined_fields", "query_string", "simple_query_string")
_NOT_SCORED = ("must_not", "negative", "filter")


def _text_clauses(node: Any, skipped: tuple[str, ...]) -> Iterator[tuple[list[str], Json]]:
    """The fields and the options of each clause that asks for text."""
    if isinstance(node, list | tuple):
        for child in node:
            yield from _text_clauses(child, skipped)
    elif isinstance(node, dict):
        for key, child in node.items():
            if key in _TEXT_CLAUSES and isinstance(child, dict) and "query" in child:
                names = child.get("fields") or child.get("default_field") or "*"
                names = names if isinstance(names, list | tuple) else [names]
                yield [str(name).partition("^")[0] for name in names], child
            elif key in MATCH_KINDS and isinstance(child, dict):
                for name, given in child.items():
                    yield [name], {"query": ""} | given if isinstance(given, dict) else {"query": given}
            elif key not in skipped:
                yield from _text_clauses(child, skipped)


def texts_in(query: Any, is_text: Callable[[str], bool]) -> Iterator[str]:
    """The text that a query asks of text fields. What it excludes or demotes is left out."""
    texts = (
        each["query"] for names, each in _text_clauses(query, ("must_not", "negative")) if any(map(is_text, names))
    )
    return (str(text) for text in texts if text is not None)


def text_of(body: Json) -> str:
    """What a body is scored by, as one query of a log."""
    texts = (each["query"] for _, each in _text_clauses(body.get("query"), _NOT_SCORED))
    return " ".join(" ".join(dict.fromkeys(str(text) for text in texts if text is not None)).split())


def has_null_text(body: Any) -> bool:
    return any(each["query"] is None for _, each in _text_clauses(body, ()))


def fields_of(body: Json) -> set[str]:
    """The names and patterns of the fields that a body is scored by."""
    return {name for names, _ in _text_clauses(body.get("query"), _NOT_SCORED) for name in names}
