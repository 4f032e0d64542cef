"""A search's arguments, checked and merged into one body of the query DSL."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mico_os.errors import UsageError
from mico_os.records import MAX_QUERY_CHARACTERS, Json, listed

DEFAULT_SIZE = 10
MAX_WINDOW = 10_000
MAX_DEPTH = 100
AGGREGATIONS = ("aggs", "aggregations")
# `coverage` is calibrated on the top 10. Who asks for this many hits at once wants the matches, not the best few.
_LARGE_PAGE = 100
# Besides a sort by `_score`, what can show a score or depend on one.
_SIGNS_OF_SCORES = ("_score", "top_hits", "top_metrics", "inner_hits", "sampler", "rescore", "'explain'")
_PAST_THE_PAGE = ("sort", "post_filter", "rescore", "collapse", "search_after", "terminate_after")


class SortKey(NamedTuple):
    name: str
    falling: bool
    missing_first: bool


@dataclass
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
    exact: bool = False
    allow_partial: bool = False
    timeout: float | None = None
    hides_ids: bool = False  # the body asked for hits without them

    @functools.cached_property
    def sort_keys(self) -> list[SortKey]:
        keys = []
        for spec in listed(self.options.get("sort") or "_score"):
            by_name: Json = spec if isinstance(spec, dict) else {str(spec): {}}
            for name, given in by_name.items():
                own = given if isinstance(given, dict) else {"order": given}
                order = str(own.get("order", "desc" if name == "_score" else "asc")).lower()
                keys.append(SortKey(name, order == "desc", own.get("missing") == "_first"))
        return keys or [SortKey("_score", True, False)]

    @property
    def breaks_ties(self) -> bool:
        return any(key.name == "_score" for key in self.sort_keys[:-1]) and "collapse" not in self.options

    @property
    def needs_every_match(self) -> bool:
        """The best shards by relevance say nothing about an order by price, and a cursor cannot follow a widening."""
        by_relevance = self.sort_keys[0][:2] == ("_score", True)
        large = self.size > _LARGE_PAGE and self.top is None
        stepped = not self.options.keys().isdisjoint(("search_after", "collapse"))
        return self.exact or not by_relevance or large or stepped or self.needs_all_shards

    @property
    def needs_all_shards(self) -> bool:
        """These find or define things apart from the query, so its terms say nothing of where they are."""
        return bool(self.neighbours) or not self.options.keys().isdisjoint(("suggest", "knn", "retriever"))

    @functools.cached_property
    def needs_scores(self) -> bool:
        if self.size and any(key.name == "_score" for key in self.sort_keys):
            return True
        written = repr((self.clause, self.options))
        return any(
            sign in written.replace("function_score", "").replace("constant_score", "") for sign in _SIGNS_OF_SCORES
        )

    @functools.cached_property
    def neighbours(self) -> float | None:
        """How many nearest vectors a search asks for, where that is all it does. Infinity for those within a radius."""
        by_field = (self.clause or {}).get("knn") if isinstance(self.clause, dict) and len(self.clause) == 1 else None
        if not isinstance(by_field, dict) or len(by_field) != 1 or self.filters:
            return None
        (spec,) = by_field.values()
        if not isinstance(spec, dict):
            return None
        if "k" not in spec:
            return math.inf
        sees_every_match = self.options.keys() & {*AGGREGATIONS, *_PAST_THE_PAGE}
        return spec["k"] if type(spec["k"]) is int and not sees_every_match else None

    @property
    def has_aggregations(self) -> bool:
        return not self.options.keys().isdisjoint(AGGREGATIONS)

    @property
    def is_rescored(self) -> bool:
        """By queries alone, in a form that the engine will take."""
        return bool(self.options.get("rescore")) and all(
            isinstance(each, dict)
            and isinstance(each.get("query"), dict)
            and "rescore_query" in each["query"]
            and str(each.get("window_size", 0)).isdecimal()
            for each in listed(self.options["rescore"])
        )


def make_query(
    text: str | None,
    *,
    body: Json | None = None,
    size: int | None = None,
    from_: int | None = None,
    top: int | None = None,
    coverage: float | None = None,
    exhaustive: bool = False,
    exact: bool = False,
    filter: Json | Sequence[Json] | None = None,
    sort: Any = None,
    highlight: Json | Sequence[str] | None = None,
    _source: Any = None,
    aggs: Json | None = None,
    allow_partial: bool = False,
    timeout: float | None = None,
) -> Query:
    if (top is not None) + (coverage is not None) + bool(exhaustive) + bool(exact) > 1:
        raise UsageError("give only one of top, coverage, exact and exhaustive")
    if text is not None:
        text = checked_text(text)
    options = dict(_checked_json(body, "body")) if body is not None else {}
    options = _without_standard_retriever(options)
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
    if hides_ids := options.get("stored_fields") in ("_none_", ["_none_"]):
        options = {"_source": False} | options | {"stored_fields": []}  # a `Hit` still needs its id
    if exact:
        options.setdefault("track_total_hits", True)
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
    if (counted := str(options.get("track_total_hits", True)).lower()) != "true":
        # Widening needs the count up to the page's end.
        options["track_total_hits"] = max(int(counted) if counted.isdecimal() else 1, offset + size)
    if text is not None and not text.strip() and (filters or clause is not None):
        text = None  # an empty search box beside a filter lists what the filter allows
    elif text is None and body is None and not (filters or options.keys() - {"track_total_hits"}):
        raise UsageError("give a text, a filter or a body to search with")
    choice = top, coverage, exhaustive, exact
    return Query(text, clause, filters, options, offset, size, *choice, allow_partial, timeout, hides_ids)


def _without_standard_retriever(body: Json) -> Json:
    """That retriever is an ordinary search in other words."""
    spec = body["retriever"].get("standard") if isinstance(body.get("retriever"), dict) else None
    if not isinstance(spec, dict) or not body.keys().isdisjoint(["query", "knn", *spec]):
        return body
    plain = {key: value for key, value in (body | spec).items() if key not in ("retriever", "filter", "_name")}
    if spec.get("filter"):
        plain["query"] = {"bool": {"must": spec.get("query", []), "filter": spec["filter"]}}
    return plain


def count_query(
    text: str | None, filter: Json | Sequence[Json] | None, body: Json | None, timeout: float | None
) -> Query:
    """Of a search body, only what decides its total is kept."""
    kept = ("query", "post_filter", "min_score", "runtime_mappings", "derived")
    body = {key: value for key, value in _checked_json({} if body is None else body, "body").items() if key in kept}
    return make_query(text, body=body, size=0, exact=True, filter=filter, timeout=timeout)


def checked_text(text: Any) -> str:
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
