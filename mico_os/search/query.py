"""A search's arguments, checked and merged into one body of the query DSL."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from mico_os.errors import UsageError
from mico_os.records import MAX_QUERY_CHARACTERS, Json, TextField

DEFAULT_SIZE = 10
MAX_WINDOW = 10_000
MAX_DEPTH = 100
# The best shards by relevance say nothing about an order by price, and a cursor cannot follow a widening.
_NEEDS_ALL_SHARDS = ("search_after", "collapse", "suggest")
_BY_SCORE: list[Any] = ["_score", {"_score": "desc"}, {"_score": {"order": "desc"}}]
_FIELD_CLAUSES = ("match", "match_phrase", "match_phrase_prefix", "match_bool_prefix")
_TEXT_CLAUSES = ("multi_match", "combined_fields", "query_string", "simple_query_string")


@dataclass(slots=True)
class Query:
    text: str | None
    clause: Json | None = None  # the user's own query; None searches the text fields for `text`
    filters: Sequence[Json] = ()
    options: Json = field(default_factory=dict)  # the rest of the body
    offset: int = 0
    size: int = DEFAULT_SIZE
    top: int | None = None
    coverage: float | None = None
    exhaustive: bool = False
    allow_partial: bool = False
    timeout: float | None = None

    def scoring_clause(self, text_fields: Sequence[TextField]) -> Json:
        if self.clause is not None:
            return self.clause
        if self.text is None:
            return {"match_all": {}}
        return {"multi_match": {"query": self.text, "fields": list(map(str, text_fields)), "type": "most_fields"}}

    def routing_text(self, text_fields: Sequence[TextField]) -> str:
        if self.text is not None or self.clause is None:
            return self.text or ""
        texts = dict.fromkeys(_texts_in(self.clause, {each.name for each in text_fields}))
        return _checked_text(" ".join(texts))


def make_query(
    text: str | None,
    *,
    body: Json | None,
    size: int | None,
    from_: int | None,
    top: int | None,
    coverage: float | None,
    exhaustive: bool,
    filter: Json | Sequence[Json] | None,
    sort: Any,
    highlight: Json | Sequence[str] | None,
    _source: Any,
    aggs: Json | None,
    allow_partial: bool,
    timeout: float | None,
) -> Query:
    if (top is not None) + (coverage is not None) + bool(exhaustive) > 1:
        raise UsageError("give only one of top, coverage and exhaustive")
    if text is not None:
        text = _checked_text(text)
    options = dict(_checked_json(body, "body")) if body is not None else {}
    clause = options.pop("query", None)
    filters: list[Any] = [] if filter in (None, {}) else list(filter) if isinstance(filter, list | tuple) else [filter]
    for each in filters:
        _checked_json(each, "filter")
    offset = _whole_number(options.pop("from", 0), from_, "from_")
    size = _whole_number(options.pop("size", DEFAULT_SIZE), size, "size")
    if offset + size > MAX_WINDOW:
        raise UsageError(f"from_ + size may be at most {MAX_WINDOW:,}; to go deeper, sort and use search_after")
    if "pit" in options:
        raise UsageError("a point in time names its own indices, so it cannot be used with selective search")
    if options.get("stored_fields") in ("_none_", ["_none_"]):
        raise UsageError("hits need their ids: use _source=False instead of stored_fields=_none_")
    if highlight and not isinstance(highlight, dict):
        names = [highlight] if isinstance(highlight, str) else highlight
        if not isinstance(names, list | tuple):
            raise UsageError("highlight takes a list of fields, or the highlight object of a search body")
        highlight = {"fields": {name: {} for name in names}, "encoder": "html"}
    for key, value in (("sort", sort), ("highlight", highlight or None), ("_source", _source), ("aggs", aggs)):
        if value is not None:
            options[key] = value
    if timeout is not None:
        if not isinstance(timeout, int | float) or not 0 < timeout < 1e6:
            raise UsageError(f"timeout must be a positive number of seconds, not {timeout!r}")
        options["timeout"] = f"{max(round(timeout * 1000), 1)}ms"
    if options:
        exhaustive = _settle_options(options, offset + size) or exhaustive
    if text is not None and not text.strip() and (filters or clause is not None):
        text = None  # an empty search box beside a filter lists what the filter allows
    elif text is None and body is None and not (filters or options):
        raise UsageError("give a text, a filter or a body to search with")
    return Query(text, clause, filters, options, offset, size, top, coverage, exhaustive, allow_partial, timeout)


def _settle_options(options: Json, window: int) -> bool:
    """Returns whether the options call for all shards."""
    order = options.get("sort")
    by_score = not order or order in _BY_SCORE or order in [[each] for each in _BY_SCORE]
    counted = str(options.get("track_total_hits", True)).lower()
    if counted != "true":
        # Widening needs the count up to the page's end.
        options["track_total_hits"] = max(int(counted) if counted.isdecimal() else 1, window)
    return not by_score or any(key in options for key in _NEEDS_ALL_SHARDS)


def _checked_text(text: Any) -> str:
    if not isinstance(text, str):
        raise UsageError(f"the text to search for must be a string, not {type(text).__name__}; a query goes in body=")
    if len(text) > MAX_QUERY_CHARACTERS:
        raise UsageError(f"the query has {len(text):,} characters, and the limit is {MAX_QUERY_CHARACTERS:,}")
    return text if text.isascii() else text.encode(errors="replace").decode()


def _checked_json(value: Any, what: str) -> Json:
    if not isinstance(value, dict):
        raise UsageError(f"{what} must be a JSON object, not {type(value).__name__}")
    level: list[Any] = [value]
    for _ in range(MAX_DEPTH):
        children = (child for node in level for child in (node.values() if isinstance(node, dict) else node))
        if not (level := [child for child in children if isinstance(child, dict | list)]):
            return value
    raise UsageError(f"{what} is nested more than {MAX_DEPTH} deep")


def _whole_number(in_body: Any, argument: Any, what: str) -> int:
    value = in_body if argument is None else argument
    if isinstance(value, str) and value.isdecimal():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int) or value < 0:
        raise UsageError(f"{what} must be a whole number, 0 or more, not {value!r}")
    return value


def _texts_in(node: Any, fields: set[str]) -> Iterator[str]:
    """The text that a query asks for. What it excludes or demotes must not steer it."""
    if isinstance(node, list):
        for child in node:
            yield from _texts_in(child, fields)
    elif isinstance(node, dict):
        for key, child in node.items():
            if key in _TEXT_CLAUSES and isinstance(child, dict) and "query" in child:
                yield str(child["query"])
            elif key in _FIELD_CLAUSES and isinstance(child, dict):
                for name, given in child.items():
                    if name in fields or name.rpartition(".")[0] in fields:
                        yield str(given.get("query", "") if isinstance(given, dict) else given)
            elif key not in ("must_not", "negative"):
                yield from _texts_in(child, fields)
