"""A caller's search, from its URL parameters and body. What is not known to be served faithfully is declined."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec

from mico_os.errors import UsageError
from mico_os.proxy.searching.declined import Declined
from mico_os.records import Json
from mico_os.search.query import AGGREGATIONS, MAX_WINDOW, Query, make_query

_KEYS = {"query", "from", "size", "sort", "_source", "highlight", "post_filter", "min_score", "rescore", "collapse"}
_KEYS |= {"track_total_hits", "track_scores", "timeout", "search_after", "stored_fields", "docvalue_fields", "fields"}
_KEYS |= {"script_fields", "runtime_mappings", "derived", *AGGREGATIONS}
_OFF_BY_DEFAULT = ("explain", "profile", "version", "seq_no_primary_term")
# What differs between the copy and its source. `_index` is followed in a query's clauses, and nowhere else.
_OF_THE_INDEX = re.compile(
    r"(?<!\w)(_seq_no|_version|_primary_term|_doc|_shard_doc|random_score|'explain': True)(?!\w)"
)
_INDEX_FIELD = re.compile(r"(?<!\w)_index(?!\w)")
_ASKS_VERSIONS = re.compile(r"'(version|seq_no_primary_term)': True")

_FLAG, _NUMBER = re.compile("true|false|"), re.compile(r"[1-9]\d{0,8}")
_PATHS = re.compile(".{0,2000}")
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
_OF_Q = {"df": "default_field", **{key: key for key in ("analyzer", "default_operator", "analyze_wildcard", "lenient")}}


class Presentation(NamedTuple):
    typed_keys: bool
    total_as_number: bool
    pretty: bool
    filter_path: list[str]


class SearchRequest(NamedTuple):
    body: Json  # with the URL's parameters in it
    query: Query
    counted: int | None  # how far the total is to be counted: 0 for no total, and None for no limit


def parse(text: bytes) -> Json:
    try:
        body = msgspec.json.decode(text or b"{}")
    except (msgspec.DecodeError, RecursionError, UnicodeError):
        raise Declined("body") from None
    if not isinstance(body, dict):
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
    return Presentation(typed_keys, as_number, pretty, paths)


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
        if key in ("size", "from", "track_total_hits", "track_scores"):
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


def search_in(
    body: Json, params: Mapping[str, str], shown: Presentation, window: int, exact_totals: bool
) -> SearchRequest:
    """`params` are those that `presentation_of` has left."""
    body = _with_params(body, params) if params else body
    body = {key: value for key, value in body.items() if value is not False or key not in _OFF_BY_DEFAULT}
    if not body.keys() <= _KEYS:
        raise Declined("scroll" if "pit" in body else "clause")
    written = repr(body)
    if _OF_THE_INDEX.search(written) or _ASKS_VERSIONS.search(written):
        raise Declined("clause")
    if "_index" in written and _INDEX_FIELD.search(repr([body[key] for key in body.keys() - {"query", "post_filter"}])):
        raise Declined("clause")
    tracked = body.get("track_total_hits", True if shown.total_as_number else None)
    if not (
        tracked is None or type(tracked) is bool or (type(tracked) is int and tracked > 0 and not shown.total_as_number)
    ):
        raise Declined("clause")
    # Who asks for a count, a facet or no hit at all wants every match.
    wants_all = bool(tracked) or not body.keys().isdisjoint(AGGREGATIONS) or str(body.get("size")) == "0"
    exact = wants_all or (exact_totals and tracked is None)
    try:
        query = make_query(
            None, body=body | {"track_total_hits": MAX_WINDOW if tracked is None else tracked}, exact=exact
        )
    except UsageError:
        raise Declined("clause") from None
    if query.offset + query.size > window:
        raise Declined("clause")
    return SearchRequest(body, query, None if tracked is True else MAX_WINDOW if tracked is None else int(tracked))


def count_in(body: Json, params: Mapping[str, str], shown: Presentation) -> SearchRequest:
    if not body.keys() <= {"query"} or not params.keys() <= {"q", *_OF_Q} or (body and params):
        raise Declined("clause")
    if shown.typed_keys or shown.total_as_number:
        raise Declined("parameter")
    return search_in(body | {"size": 0, "track_total_hits": True}, params, shown, MAX_WINDOW, True)
