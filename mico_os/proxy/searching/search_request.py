"""A caller's search, from its URL parameters and body. What the shards are not known to answer rightly is declined."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

from mico_os.dsl.vectors import VectorSearch, searches_in
from mico_os.errors import UsageError
from mico_os.generations.bundle import Bundle
from mico_os.generations.catalog import matcher
from mico_os.proxy.freshness import Fresh
from mico_os.proxy.searching.declined import Declined
from mico_os.records import Json
from mico_os.search.query import DEFAULT_TOTAL_LIMIT, Query, make_query, wants_every_match

RANKING_KEYS = (
    "query",
    "post_filter",
    "min_score",
    "rescore",
    "sort",
    "runtime_mappings",
    "derived",
    "knn",
    "retriever",
)
_MAX_OBJECTS = 4000  # in one body, so that reading it cannot hold up other callers. An engine takes 1,024 clauses
_ESCAPED_COLON = re.compile(rb"\\u003a", re.IGNORECASE)
_ABOUT_THE_SOURCE = ("profile", "stats")  # they report on the work of whoever answers

_FLAG, _NUMBER = re.compile("true|false|"), re.compile(r"[1-9]\d{0,8}")
_PATHS = re.compile(r"(?=.{0,2000}$)(?!.*(^|,)\s*-?\.*\s*(,|$)).+|")  # no path may be empty
# Parameters that change nothing in a whole answer from one index that is open, with the values that an engine takes.
_WITHOUT_EFFECT = {
    **dict.fromkeys(("ignore_unavailable", "allow_no_indices", "allow_partial_search_results", "request_cache"), _FLAG),
    **dict.fromkeys(("ccs_minimize_roundtrips", "error_trace", "human"), _FLAG),
    **dict.fromkeys(("max_concurrent_shard_requests", "pre_filter_shard_size", "max_concurrent_searches"), _NUMBER),
    "expand_wildcards": re.compile("open|all"),
    "search_type": re.compile("(dfs_)?query_then_fetch"),
    "preference": re.compile("_local|[^_].*", re.DOTALL),
    "format": re.compile("json"),
}
_PRESENTING = {"pretty": _FLAG, "typed_keys": _FLAG, "rest_total_hits_as_int": _FLAG, "filter_path": _PATHS}
_FOR_THE_SOURCE = (
    "rest_total_hits_as_int",
    "preference",
    "search_type",
    "request_cache",
    "allow_partial_search_results",
)
_OF_Q = {"df": "default_field", **{key: key for key in ("analyzer", "default_operator", "analyze_wildcard", "lenient")}}


class Presentation(NamedTuple):
    typed_keys: bool
    total_as_number: bool
    pretty: bool
    filter_path: list[str]
    source_params: dict[str, str]  # for a search that we ask of the source in the caller's stead


class SearchRequest(NamedTuple):
    body: Json  # with the URL's parameters in it
    query: Query
    counted: int | None  # how far the total is to be counted: 0 for no total, and None for no limit
    total_as_number: bool
    is_multi_search: bool = False


def parse(text: bytes) -> Json:
    if text.count(b"{") > _MAX_OBJECTS:
        raise Declined("work")
    try:
        body = msgspec.json.decode(text or b"{}")
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        raise Declined("body") from None
    # The engine refuses a key that comes twice. Our parser keeps the last, which shows in a colon less.
    has_lost_keys = msgspec.json.encode(body).count(b":") != text.count(b":") or _ESCAPED_COLON.search(text)
    if not isinstance(body, dict) or has_lost_keys:
        raise Declined("body")
    return body


def presentation_of(params: dict[str, str]) -> Presentation:
    """Takes from `params` those that it reads, and those that have no effect."""
    taken = {}
    for key in list(params):
        if pattern := _PRESENTING.get(key) or _WITHOUT_EFFECT.get(key):
            if not pattern.fullmatch(params[key]):
                raise Declined("parameter")
            taken[key] = params.pop(key)
    flags = (taken.get(key, "false") != "false" for key in ("typed_keys", "rest_total_hits_as_int", "pretty"))
    typed_keys, as_number, pretty = flags
    paths = [path.strip() for path in _commas(taken.get("filter_path", ""))]
    return Presentation(
        typed_keys, as_number, pretty, paths, {key: taken[key] for key in _FOR_THE_SOURCE if key in taken}
    )


def _commas(text: str) -> list[str]:
    return list(filter(str.strip, text.split(",")))


def _scalar(text: str) -> Any:
    if not (_FLAG.fullmatch(text) or re.fullmatch(r"\d{1,9}", text)):
        raise Declined("parameter")
    return int(text) if text.isdecimal() else text != "false"


def _with_params(body: Json, params: Mapping[str, str]) -> Json:
    body, params = dict(body), dict(params)
    if "q" in params:
        options = {_OF_Q[key]: params.pop(key) for key in _OF_Q if key in params}
        options |= {key: _scalar(options[key]) for key in ("analyze_wildcard", "lenient") if key in options}
        body["query"] = {"query_string": {"query": params.pop("q"), **options}}
    source = {
        key: _commas(params.pop(f"_source_{key}")) for key in ("includes", "excludes") if f"_source_{key}" in params
    }
    if (given := params.pop("_source", None)) in ("true", "false") and not source:
        body["_source"] = given == "true"
    elif given in ("true", "false", ""):
        raise Declined("parameter")
    elif given or source:
        body["_source"] = {"includes": _commas(given or "")} | source
    for key, value in params.items():
        if key == "track_scores" or (key in ("size", "from", "track_total_hits") and value):
            body[key] = _scalar(value)
        elif key == "timeout":
            body[key] = value
        elif key in ("stored_fields", "docvalue_fields") and key not in body:
            body[key] = _commas(value)
        elif (
            key == "sort"
            and key not in body
            and all(re.fullmatch(r"[^:]+(:asc|:desc)?", each) for each in _commas(value))
        ):
            body[key] = [dict([each.split(":")]) if ":" in each else each for each in _commas(value)]
        else:
            raise Declined("scroll" if key == "scroll" else "parameter")
    return body


def search_in(body: Json, params: Mapping[str, str], shown: Presentation, exact_totals: bool) -> SearchRequest:
    """`params` are those that `presentation_of` has left."""
    body = _with_params(body, params) if params else body
    tracked = body.get("track_total_hits", True if shown.total_as_number else None)
    is_limit = type(tracked) is int and 0 < tracked < 2**31 - 1 and not shown.total_as_number
    if not (type(tracked) is bool or is_limit or "track_total_hits" not in body) or body.get("query", {}) is None:
        raise Declined("clause")
    is_exact = exact_totals or wants_every_match(body)
    counting = {"track_total_hits": DEFAULT_TOTAL_LIMIT if tracked is None else tracked}
    try:
        asked = body | counting if is_exact or tracked else body
        query = make_query(None, body=asked, exact_totals=is_exact, preference=shown.source_params.get("preference"))
    except UsageError:
        raise Declined("scroll" if "pit" in body else "clause") from None
    counted = None if tracked is True else int(counting["track_total_hits"])
    return SearchRequest(body, query, counted, shown.total_as_number)


def count_in(body: Json, params: Mapping[str, str], shown: Presentation) -> SearchRequest:
    if not body.keys() <= {"query"} or not params.keys() <= {"q", *_OF_Q} or (body and params):
        raise Declined("clause")
    if shown.typed_keys or shown.total_as_number:
        raise Declined("parameter")
    return search_in(body | {"size": 0, "track_total_hits": True}, params, shown, True)


def require_known(asked: SearchRequest) -> None:
    """Raises Declined for a search that no copy could be trusted with."""
    facts = asked.query.facts
    is_about_the_source = any(asked.body.get(key, False) is not False for key in _ABOUT_THE_SOURCE)
    if facts.unknown or facts.has_unread_knn or facts.searches_beside_query or is_about_the_source:
        raise Declined("clause")
    if asked.total_as_number and facts.has_inner_hits:  # their totals would have to be numbers too
        raise Declined("parameter")


def require_servable(asked: SearchRequest, fresh: Fresh) -> None:
    """Raises Declined unless this copy is known to answer as the source would."""
    require_known(asked)
    query, facts, status = asked.query, asked.query.facts, fresh.copy_status
    # The shards are asked for other windows, so they would not refuse these.
    rescore_limit = int(fresh.view.bundle.catalog.settings.get("index.max_rescore_window", status.window))
    if query.offset + query.size > status.window or max(facts.rescore_windows, default=0) > rescore_limit:
        raise Declined("clause")
    if facts.vector or facts.joins_vectors:
        _require_routed_vectors(asked, fresh)
    if fresh.view.bundle.schema.unstored_vectors and (facts.has_inner_hits or "fields" in asked.body):
        raise Declined("field")  # they would show vectors that the source does not
    if any(_reads(name, field) for field in status.source_only_fields for name in facts.fields):
        raise Declined("field")


def _require_routed_vectors(asked: SearchRequest, fresh: Fresh) -> None:
    """A script gives the same scores anywhere. But a graph is known to find enough only where that was measured."""
    bundle = fresh.view.bundle
    field = bundle.model.vector_field if bundle.graph_recalls else None
    for search in searches_in(asked.body, asked.query.size):
        if search.form != "script" and not (field and search.field == field.name and search.k):
            raise Declined("clause")
        if (bundle.schema.copied or {}).get("has_older_cosine") and _scores_cosine_by_release(search, bundle):
            raise Declined("field")


def _scores_cosine_by_release(search: VectorSearch, bundle: Bundle) -> bool:
    """Lucene's own engine has kept its formula."""
    if search.form == "script":
        return search.space == "cosine"
    assert bundle.model.vector_field
    method = bundle.catalog.fields[search.field].options.get("method", {})
    return bundle.model.vector_field.space == "cosine" and method.get("engine") != "lucene"


def _reads(name: str, field: str) -> bool:
    """Whether a name or pattern in a body reaches a field, or an object around it."""
    if "*" in name:
        return bool(matcher(name).fullmatch(field)) or name.startswith(f"{field}.")
    return f"{name}.".startswith(f"{field}.") or field.startswith(f"{name}.")
