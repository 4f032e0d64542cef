"""Finds the searches for nearest neighbours in a body, in each engine's forms, and writes them out again."""

import collections
import re
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple

from mico_os.records import Json, Space, listed, without

# OpenSearch's `knn` query; Elasticsearch's; its top-level `knn` or retriever; and an exact search by `script_score`.
Form = Literal["opensearch", "elasticsearch", "top-level", "script"]

# By the names that mappings and scripts use.
SPACES: dict[str, Space] = {
    **dict.fromkeys(("cosine", "cosinesimil", "cosineSimilarity"), "cosine"),
    **dict.fromkeys(("l2", "l2_norm", "l2norm", "l2Squared"), "l2"),
    **dict.fromkeys(("innerproduct", "dot_product", "max_inner_product", "dotProduct"), "inner_product"),
}
MAX_CANDIDATES = 10_000  # no engine looks for more neighbours

_EXHAUSTIVE_CANDIDATES = 400  # with so many, a graph misses next to nothing
_OPENSEARCH_KEYS = {"vector", "k", "filter", "boost", "_name", "method_parameters", "rescore", "ignore_unmapped"}
_ELASTICSEARCH_KEYS = {"field", "query_vector", "k", "num_candidates", "filter", "boost", "_name", "similarity"}
_ELASTICSEARCH_KEYS |= {"rescore_vector"}
_OPENSEARCH_RADII = {"min_score", "max_distance"}
_CANDIDATES_PER_NEIGHBOUR = 1.5  # Elasticsearch's default
# For each compound clause, the keys that hold other clauses.
_CHILDREN = {
    "bool": ("must", "should", "filter", "must_not"),
    "dis_max": ("queries",),
    "constant_score": ("filter",),
    **dict.fromkeys(("function_score", "script_score"), ("query",)),
}
_PARAMETER = r"""params(?:\.(\w+)|\[['"](\w+)['"]\])"""
_CALL = re.compile(
    rf"""(cosineSimilarity|dotProduct|l2Squared|l2norm)\({_PARAMETER},(?:doc\[)?(?:['"]([^'"]+)['"]|{_PARAMETER})\]?\)"""
)
# The scripts whose score rises with nearness, without white space, and with X for the call.
_NUMBER = r"\d+(?:\.\d+)?"
_BY_SIMILARITY = re.compile(
    rf"(?:return)?\(?(?:X|X\+{_NUMBER}|{_NUMBER}\+X)\)?(?:/{_NUMBER})?;?"
    r"|double(\w+)=X;returnsigmoid\(1,Math\.E,-\1\);"
)
_BY_DISTANCE = re.compile(rf"(?:return)?{_NUMBER}/\({_NUMBER}\+X\);?")


class VectorSearch(NamedTuple):
    form: Form
    field: str
    vector: Sequence[float]
    k: int | None  # None where every document is ranked, or all within a radius
    candidates: int  # that the caller has each shard's graph search for
    spec: Json  # the caller's options
    filters: Sequence[Json]  # that a neighbour must pass
    space: Space | None = None  # of a script, which need not be the field's

    @property
    def is_radial(self) -> bool:
        return self.k is None and self.form != "script"

    def body(self, filters: Sequence[Json], candidates: int = 0) -> Json:
        """The key of a body that asks for it, with `filters` for its own, and at least so many `candidates`."""
        spec = without(self.spec, "filter")
        if filters:
            spec["filter"] = filters[0] if len(filters) == 1 else {"bool": {"filter": list(filters)}}
        if self.form == "opensearch":
            # Every release and engine searches for at least `k`, but not all of them take `ef_search`.
            return {"query": {"knn": {self.field: spec | ({"k": max(self.k, candidates)} if self.k else {})}}}
        spec |= {"k": self.k, "num_candidates": max(self.candidates, candidates)}
        return {"knn": spec} if self.form == "top-level" else {"query": {"knn": spec}}


def top_level_specs(options: Json) -> list[Any]:
    if "knn" in options:
        return listed(options["knn"])
    retriever = options.get("retriever")
    return [retriever["knn"]] if isinstance(retriever, dict) and list(retriever) == ["knn"] else []


def read_knn(spec: Any, size: int, is_top_level: bool = False) -> VectorSearch | None:
    """None for what is malformed, or has an option that is not known here. `size` is the body's."""
    try:
        if is_top_level or "query_vector" in spec:
            form: Form = "top-level" if is_top_level else "elasticsearch"
            field, vector, is_known = spec["field"], spec["query_vector"], spec.keys() <= _ELASTICSEARCH_KEYS
            k = spec.get("k", min(size, spec.get("num_candidates", size)))
            candidates = spec.get("num_candidates", min(round(_CANDIDATES_PER_NEIGHBOUR * k), MAX_CANDIDATES))
            is_known &= candidates >= k
        else:
            form, ((field, spec),) = "opensearch", spec.items()
            vector, k, others = spec["vector"], spec.get("k"), spec.keys() - _OPENSEARCH_KEYS
            candidates = max(k or 1, spec.get("method_parameters", {}).get("ef_search", 1))
            is_known = not others if "k" in spec else len(others) == 1 and others <= _OPENSEARCH_RADII
            is_known &= isinstance(spec.get("filter", {}), dict)
    except (AttributeError, KeyError, OverflowError, TypeError, ValueError):
        return None
    counts = [candidates, k] if "k" in spec or k is not None else [candidates]
    if not (is_known and _is_vector(field, vector) and all(type(n) is int and 0 < n <= MAX_CANDIDATES for n in counts)):
        return None
    return VectorSearch(form, field, vector, k, candidates, spec, listed(spec.get("filter", [])))


def _read_script(spec: Any) -> VectorSearch | None:
    try:
        script, params = spec["script"], spec["script"]["params"]
        if (script.get("lang"), script["source"]) == ("knn", "knn_score"):
            field, vector, space = params["field"], params["query_value"], SPACES[params["space_type"]]
        else:
            source = "".join(script["source"].split())
            (call,) = _CALL.finditer(source)
            space, vector = SPACES[call[1]], params[call[2] or call[3]]
            field = call[4] or params[call[5] or call[6]]
            if not (_BY_DISTANCE if space == "l2" else _BY_SIMILARITY).fullmatch(source.replace(call[0], "X")):
                return None
        filters = [] if spec["query"] == {"match_all": {}} else [spec["query"]]
    except (AttributeError, KeyError, TypeError, ValueError):
        return None
    return VectorSearch("script", field, vector, None, 0, spec, filters, space) if _is_vector(field, vector) else None


def _is_vector(field: Any, vector: Any) -> bool:
    return isinstance(field, str) and isinstance(vector, list) and {int, float}.issuperset(map(type, vector))


def sole_search(clause: Any, size: int) -> VectorSearch | None:
    """The vector search that is all that a clause scores by. The filters beside it become its own."""
    if not isinstance(clause, dict) or len(clause) != 1:
        return None
    ((kind, spec),) = clause.items()
    if kind in ("knn", "script_score"):
        return read_knn(spec, size) if kind == "knn" else _read_script(spec)
    if kind != "bool" or not isinstance(spec, dict) or not spec.keys() <= set(_CHILDREN["bool"]):
        return None
    must, should, filters, must_not = (listed(spec.get(key, [])) for key in _CHILDREN["bool"])
    # Beside a filter, a `should` is optional.
    if len(must + should) != 1 or (should and filters) or not (found := sole_search((must + should)[0], size)):
        return None
    return found._replace(filters=[*found.filters, *filters, *([{"bool": {"must_not": must_not}}] if must_not else [])])


def ranking_search(clause: Any, options: Json, size: int) -> VectorSearch | None:
    """The vector search that is all that a body ranks by."""
    if not (specs := top_level_specs(options)):
        return sole_search(clause, size)
    return read_knn(specs[0], size, is_top_level=True) if clause is None and len(specs) == 1 else None


def _knn_queries(clause: Any) -> list[Json]:
    """The `knn` clauses that `_with_replaced` reaches."""
    found: list[Json] = []
    _with_replaced(clause, found.append)
    return found


def _with_replaced(clause: Any, replacement: Callable[[Json], Any]) -> Any:
    """A clause with each `knn` query in it replaced, in order."""
    if isinstance(clause, list | tuple):
        return [_with_replaced(each, replacement) for each in clause]
    if not isinstance(clause, dict) or len(clause) != 1:
        return clause
    ((kind, spec),) = clause.items()
    if kind == "knn":
        return replacement(clause)
    if kind not in _CHILDREN or not isinstance(spec, dict):
        return clause
    return {kind: spec | {key: _with_replaced(spec[key], replacement) for key in _CHILDREN[kind] if key in spec}}


def searches_in(body: Json, size: int = 10) -> list[VectorSearch]:
    """Every vector search of a body that can be read."""
    clause = body.get("query")
    sole = sole_search(clause, size)
    found = [sole] if sole else [read_knn(each["knn"], size) for each in _knn_queries(clause)]
    found += [read_knn(spec, size, is_top_level=True) for spec in top_level_specs(body)]
    return [each for each in found if each]


def exhaustive_body(body: Json, search: VectorSearch, count: int) -> Json:
    """A body that ranks by `search` alone, made to give an ordinary index's `count` exact neighbours, or nearly."""
    count = min(count, MAX_CANDIDATES)
    deep = search._replace(k=count).body(search.filters, max(count, _EXHAUSTIVE_CANDIDATES))
    return without(body, "query", "knn", "retriever") | deep


def with_neighbours(
    clause: Any, searches: Sequence[VectorSearch], found: Sequence[Sequence[tuple[str, float | None]]]
) -> Json:
    """A body's query, with the ids and scores that were `found` in place of each of the body's `searches_in`."""
    waiting = collections.deque(map(_as_clause, searches, found))
    if clause is None:
        parts = []
    else:
        parts = [waiting.popleft() if sole_search(clause, 1) else _with_replaced(clause, lambda _: waiting.popleft())]
    return {"bool": {"should": [*parts, *waiting]}} if waiting else parts[0]


def _as_clause(search: VectorSearch, hits: Sequence[tuple[str, float | None]]) -> Json:
    each = [{"constant_score": {"filter": {"ids": {"values": [key]}}, "boost": score}} for key, score in hits]
    named = {"_name": search.spec["_name"]} if "_name" in search.spec else {}
    return {"bool": {"should": each, **named}} if each else {"match_none": {}}
