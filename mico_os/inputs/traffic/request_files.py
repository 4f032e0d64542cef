"""JSON that an engine would take as it stands: search bodies, `_msearch` and `_rank_eval` requests."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import orjson

from mico_os.dsl.texts import text_of
from mico_os.errors import InputError
from mico_os.inputs.logs.weights import amount
from mico_os.inputs.messages import listed, shown
from mico_os.inputs.traffic.searches import RANK_EVAL, Search
from mico_os.inputs.values import as_id, as_text
from mico_os.records import Json
from mico_os.records import listed as as_list

_WITHOUT_QUERY = frozenset({"aggs", "aggregations", "knn", "retriever", "size", "sort", "suggest", "post_filter"})
_HEADER_KEYS = frozenset(
    {"index", "indices", "type", "types", "routing", "preference", "search_type", "request_cache", "search_pipeline"}
    | {"allow_no_indices", "expand_wildcards", "ignore_unavailable", "ignore_throttled", "ccs_minimize_roundtrips"}
    | {"allow_partial_search_results", "cancel_after_time_interval", "phase_took"}
)
_PLACEHOLDER = re.compile(r"\{\{\{?\s*([\w.]+)\s*\}\}(?:\}(?=\"))?")


def search_of(kind: str, body: Any) -> Search:
    if not isinstance(body, dict):
        raise InputError(f"a search body must be an object, not {shown(body)}")
    try:
        json = orjson.dumps(body)
    except TypeError as error:
        raise InputError(f"the body cannot be written as JSON: {error}") from None
    return Search(kind, text_of(body), json)


def check_body(row: Any) -> None:
    if isinstance(row, dict) and "query" in row and not isinstance(row["query"], dict):
        advice = "a log of texts goes in --log"
        raise InputError(f"the query of a search body must be an object, not {shown(row['query'])}; {advice}")
    if isinstance(row, dict) and row and "query" not in row and _WITHOUT_QUERY.isdisjoint(row):
        raise InputError(f"a search body has a query, and this has {listed(row)}")


def is_surely_a_body(row: Any) -> bool:
    """A web server's record may have a `size` too, and a `query` with the URL's parameters."""
    if not isinstance(row, dict) or not isinstance(query := row.get("query", {}), dict):
        return False
    has_clause = len(query) == 1 and isinstance(next(iter(query.values())), dict)
    return has_clause or row.keys() <= _WITHOUT_QUERY or not (_WITHOUT_QUERY - {"size", "sort"}).isdisjoint(row)


def is_header(row: Any) -> bool:
    return isinstance(row, dict) and row.keys() <= _HEADER_KEYS


def is_multi_search(numbers: Sequence[int], rows: Sequence[Any]) -> bool:
    """Whether a file that starts with these rows gives each body a header. That may be `{}`, or an empty line."""
    if len(rows) > 1 and all(map(is_header, rows[::2])):
        return True
    return (numbers[0] > 1 or is_header(rows[0])) and any(row and is_header(row) for row in rows)


def with_header(search: Search, header: Json) -> Search:
    named = as_list(header.get("index") or header.get("indices") or [])
    indices = tuple(name.strip() for each in named for name in str(each).split(","))
    routing = header.get("routing")
    return search._replace(indices=indices, routing=None if routing is None else ",".join(map(str, as_list(routing))))


def is_rank_eval(row: Any) -> bool:
    requests = row.get("requests") if isinstance(row, dict) else None
    return isinstance(requests, list) and any(isinstance(each, dict) and "ratings" in each for each in requests)


def _filled(template: Any, values: Any) -> Any:
    """A search template's body. Of Mustache, only plain variables are known."""
    source = template.get("source", template.get("inline")) if isinstance(template, dict) else None
    if source is None or not isinstance(values, dict):
        raise InputError("it needs a `request`, or `params` and a template whose source is in the file")
    text = source if isinstance(source, str) else orjson.dumps(source).decode()
    if re.search(r"\{\{[#^]", text):
        raise InputError("its template has sections, which are not filled in; write the request out")
    try:
        return orjson.loads(_PLACEHOLDER.sub(lambda at: orjson.dumps(as_text(values.get(at[1]))).decode()[1:-1], text))
    except orjson.JSONDecodeError:
        raise InputError("its template does not give JSON") from None


def rated_searches(row: Json) -> Iterator[Search]:
    templates = {
        str(each.get("id")): each.get("template") for each in as_list(row.get("templates")) if type(each) is dict
    }
    for number, request in enumerate(row["requests"], 1):
        try:
            rated: list[Any] = as_list(request.get("ratings") or []) if isinstance(request, dict) else [None]
            if not all(isinstance(each, dict) for each in rated):
                raise InputError("it must be an object, and so must each of its ratings")
            body = request.get("request")
            if body is None:
                body = _filled(templates.get(str(request.get("template_id"))), request.get("params"))
            grades = (amount(each.get("rating"), "grade", 0.0, None, grouped=False) for each in rated)
            ratings = tuple(zip((as_id(each.get("_id")) for each in rated), grades, strict=True))
            indices = tuple(dict.fromkeys(str(each["_index"]) for each in rated if "_index" in each))
            yield search_of(RANK_EVAL, body)._replace(indices=indices, ratings=ratings)
        except InputError as error:
            raise InputError(f"request {number} of the _rank_eval: {error}") from None
