"""The first stage: a search's arguments are checked and merged into one body, which is read once."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mico_os.dsl.aggregations import AGGREGATIONS
from mico_os.dsl.body import read_body
from mico_os.dsl.facts import BodyFacts
from mico_os.dsl.vectors import sole_search
from mico_os.errors import UsageError
from mico_os.records import MAX_QUERY_CHARACTERS, Json

DEFAULT_SIZE = 10
MAX_WINDOW = 10_000
DEFAULT_TOTAL_LIMIT = 10_000  # an engine counts this far unless it is told otherwise
# `coverage` is calibrated on the top 10. Who asks for this many hits at once wants the matches, not the best few.
_LARGE_PAGE = 100
# The keys of a body that decide its total.
_COUNTED_BY = ("query", "post_filter", "min_score", "runtime_mappings", "derived", "knn", "retriever")


@dataclass(slots=True, kw_only=True)
class Query:
    text: str | None
    clause: Json | None  # the user's own query; None searches the text fields for `text`
    filters: Sequence[Json]
    options: Json  # the rest of the body, without `from`, `size` and `track_total_hits`
    facts: BodyFacts
    offset: int
    size: int
    total_limit: float  # how far to count: 0 for no total, infinity for all the way
    exact_total: bool  # up to that limit. Otherwise nine tenths of it will do
    exact_facets: bool  # over every match. Otherwise they cover the shards that give the hits
    top: int | None
    coverage: float | None
    exhaustive: bool
    exact: bool
    allow_partial: bool
    timeout: float | None
    hides_ids: bool  # the body asked for hits without them
    preference: str | None = None  # searches with the same one go to the same replicas
    vector: list[float] | None = None  # given beside the body. It becomes a `knn` once the index's field is known
    shown: int = 0  # hits of a first page, which `filters` leave out

    @property
    def ranks_every_match(self) -> bool:
        """Whether the hits must come from every shard that can match.

        The best shards by relevance say nothing about an order by price, or about what follows a cursor.
        """
        by_relevance = self.facts.sort_keys[0][:2] == ("_score", True)
        large = self.size > _LARGE_PAGE and self.top is None
        stepped = "search_after" in self.options or "collapse" in self.options
        return self.exact or self.exhaustive or not by_relevance or large or stepped or self.needs_all_shards

    @property
    def needs_all_shards(self) -> bool:
        """Its terms say nothing of where suggestions are, or all the vectors within a radius."""
        return self.facts.searches_beside_query or bool(self.facts.vector and self.facts.vector.is_radial)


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
    exact_totals: bool = False,
    filter: Json | Sequence[Json] | None = None,
    sort: Any = None,
    highlight: Json | Sequence[str] | None = None,
    _source: Any = None,
    aggs: Json | None = None,
    allow_partial: bool = False,
    timeout: float | None = None,
    preference: str | None = None,
    vector: Any = None,
) -> Query:
    if (top is not None) + (coverage is not None) + bool(exhaustive) + bool(exact) > 1:
        raise UsageError("give only one of top, coverage, exact and exhaustive")
    if preference is not None and not isinstance(preference, str):
        raise UsageError(f"preference must be a string, such as a session's id, not {type(preference).__name__}")
    if text is not None:
        text = checked_text(text)
    options = _without_standard_retriever(dict(_checked_object(body, "body"))) if body is not None else {}
    clause = options.pop("query", None)
    filters: list[Any] = [] if filter in (None, {}) else list(filter) if isinstance(filter, list | tuple) else [filter]
    for each in filters:
        _checked_object(each, "filter")
    offset = _whole_number(options.pop("from", 0), from_, "from_")
    size = _whole_number(options.pop("size", DEFAULT_SIZE), size, "size")
    if offset + size > MAX_WINDOW:
        raise UsageError(f"from_ + size may be at most {MAX_WINDOW:,}; to go deeper, sort and use search_after")
    if "pit" in options:
        raise UsageError("a point in time names its own indices, so it cannot be used with selective search")
    hides_ids, options = _hides_ids(options), with_ids(options)
    for key, value in (("sort", sort), ("highlight", _highlight(highlight)), ("_source", _source), ("aggs", aggs)):
        if value is not None:
            options[key] = value
    if timeout is not None:
        if not isinstance(timeout, int | float) or not 0 < timeout < 1e6:
            raise UsageError(f"timeout must be a positive number of seconds, not {timeout!r}")
        options["timeout"] = f"{max(round(timeout * 1000), 1)}ms"
    if options.get("min_score") == 0 and sole_search(clause, size):
        del options["min_score"]  # no such score is negative, and a count would have to score every match
    tracked = options.pop("track_total_hits", True if exact or exact_totals else None)
    if text is not None and not text.strip() and (filters or clause is not None):
        text = None  # an empty search box beside a filter lists what the filter allows
    elif text is None and body is None and vector is None and not (filters or options):
        raise UsageError("give a text, a vector, a filter or a body to search with")
    return Query(
        text=text, clause=clause, filters=filters, options=options,
        facts=read_body(clause, filters, options, size, text is not None),
        offset=offset, size=size, total_limit=_total_limit(tracked, offset + size), exact_total=tracked is not None,
        exact_facets=bool(exact_totals), top=top, coverage=coverage, exhaustive=exhaustive, exact=exact,
        allow_partial=allow_partial, timeout=timeout, hides_ids=hides_ids, preference=preference,
        vector=None if vector is None else _numbers(vector),
    )  # fmt: skip


def count_query(
    text: str | None, filter: Json | Sequence[Json] | None, body: Json | None, timeout: float | None
) -> Query:
    """Of a search body, only what decides its total is kept."""
    whole = _without_standard_retriever(_checked_object({} if body is None else body, "body"))
    kept = {key: value for key, value in whole.items() if key in _COUNTED_BY}
    return make_query(text, body=kept, size=0, exact=True, filter=filter, timeout=timeout)


def wants_every_match(body: Json) -> bool:
    """Who asks for a facet, or for no hit at all, wants whole counts."""
    return not body.keys().isdisjoint(AGGREGATIONS) or str(body.get("size")) == "0"


def _hides_ids(body: Json) -> bool:
    return body.get("stored_fields") in ("_none_", ["_none_"])


def with_ids(body: Json) -> Json:
    """Hits are told apart by their ids, even where the body asks for none."""
    return {"_source": False} | body | {"stored_fields": []} if _hides_ids(body) else body


def _total_limit(tracked: Any, page_end: int) -> float:
    if tracked is None:
        return DEFAULT_TOTAL_LIMIT
    spelled = str(tracked).lower()
    return math.inf if spelled == "true" else max(int(spelled), page_end) if spelled.isdecimal() else 0


def _highlight(given: Json | Sequence[str] | None) -> Json | None:
    if not given or isinstance(given, dict):
        return given or None  # type: ignore[return-value]
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple):
        raise UsageError("highlight takes a list of fields, or the highlight object of a search body")
    return {"fields": {name: {} for name in names}, "encoder": "html"}


def _without_standard_retriever(body: Json) -> Json:
    """That retriever is an ordinary search in other words."""
    spec = body["retriever"].get("standard") if isinstance(body.get("retriever"), dict) else None
    if not isinstance(spec, dict) or not body.keys().isdisjoint(["query", "knn", *spec]):
        return body
    plain = {key: value for key, value in (body | spec).items() if key not in ("retriever", "filter", "_name")}
    if spec.get("filter"):
        plain["query"] = {"bool": {"must": spec.get("query", []), "filter": spec["filter"]}}
    return plain


def checked_text(text: Any) -> str:
    if not isinstance(text, str):
        raise UsageError(f"the text to search for must be a string, not {type(text).__name__}; a query goes in body=")
    if len(text) > MAX_QUERY_CHARACTERS:
        raise UsageError(f"the query has {len(text):,} characters, and the limit is {MAX_QUERY_CHARACTERS:,}")
    return text if text.isascii() else text.encode(errors="replace").decode()


def _numbers(vector: Any) -> list[float]:
    """A list, a tuple, or an array of any library."""
    numbers = vector.tolist() if hasattr(vector, "tolist") else vector
    if not isinstance(numbers, list | tuple):
        raise UsageError(f"the vector must be a list of numbers, not {type(vector).__name__}")
    return [each.item() if hasattr(each, "item") else each for each in numbers]


def _checked_object(value: Any, what: str) -> Json:
    if not isinstance(value, dict):
        raise UsageError(f"{what} must be a JSON object, not {type(value).__name__}")
    return value


def _whole_number(in_body: Any, argument: Any, what: str) -> int:
    value = in_body if argument is None else argument
    if isinstance(value, str) and value.isdecimal():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, int) or value < 0:
        raise UsageError(f"{what} must be a whole number, 0 or more, not {value!r}")
    return value
