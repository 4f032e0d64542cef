"""`search(vector=...)`: the nearest neighbours, and beside a text, both rankings fused by reciprocal rank."""

import collections
from collections.abc import Callable
from dataclasses import replace

from mico_os.dsl.aggregations import AGGREGATIONS
from mico_os.dsl.body import read_body
from mico_os.engines.steps import Steps
from mico_os.errors import UsageError
from mico_os.generations.bundle import Bundle
from mico_os.inputs.documents.vectors import fault_of
from mico_os.records import Json, without
from mico_os.search.answer import with_work_of
from mico_os.search.compile import LiveIndex
from mico_os.search.multi_search import side_by_side
from mico_os.search.query import DEFAULT_SIZE, Query
from mico_os.search.result import Result

_RANK_CONSTANT = 60  # as in both engines
_NOT_FUSED = ("sort", "collapse", "search_after", "rescore", "min_score", "post_filter", *AGGREGATIONS)


def knn_clause(bundle: Bundle, vector: list[float], k: int) -> Json:
    """For the model's vector field, in the form that its engine takes."""
    if not (field := bundle.model.vector_field):
        raise UsageError("this index has no vectors to search: build it with --vector-field")
    if fault := fault_of(vector, field):
        raise UsageError(f"the vector {fault}")
    if bundle.schema.definition and bundle.catalog.fields[field.name].options["type"] == "dense_vector":
        return {"knn": {"field": field.name, "query_vector": vector, "k": k, "num_candidates": k}}
    return {"knn": {field.name: {"vector": vector, "k": k}}}


def search_by_vector(
    index: LiveIndex, query: Query, search: Callable[[LiveIndex, Query], Steps[Result]]
) -> Steps[Result]:
    assert query.vector is not None
    end, has_text = query.offset + query.size, bool((query.text or "").strip()) or query.clause is not None
    k = max(end, DEFAULT_SIZE) if has_text else end or DEFAULT_SIZE
    clause, options = knn_clause(index.view.bundle, query.vector, k), without(query.options, "highlight")
    facts = read_body(clause, query.filters, options)
    nearest = replace(query, text=None, clause=clause, options=options, facts=facts, vector=None)
    if not has_text:
        return (yield from search(index, nearest))
    if refused := [key for key in _NOT_FUSED if key in options]:
        raise UsageError(f"a text and a vector are fused by rank, which cannot be combined with {refused[0]}")
    queries = [replace(each, offset=0, size=k, vector=None, hides_ids=False) for each in (query, nearest)]
    by_text, by_vector = yield from side_by_side(
        index, [lambda own: search(own, queries[0]), lambda own: search(own, queries[1])]
    )
    return _fused(with_work_of([by_vector], by_text, side_by_side=True), by_vector, query)


def _fused(by_text: Result, by_vector: Result, query: Query) -> Result:
    scores: dict[str, float] = collections.defaultdict(float)
    for result in (by_text, by_vector):
        for rank, hit in enumerate(result.hits, 1):
            scores[hit.id] += 1 / (_RANK_CONSTANT + rank)
    # The text's hits come last, since they have the highlights.
    hits = {hit.id: hit for result in (by_vector, by_text) for hit in result.hits}
    raw = {hit["_id"]: hit for result in (by_vector, by_text) for hit in result.raw["hits"]["hits"]}
    page = sorted(scores, key=scores.__getitem__, reverse=True)[query.offset : query.offset + query.size]
    # A neighbour may be among the text's matches that were not fetched.
    is_exact = by_text.total_is_exact and by_text.total == len(by_text.hits)
    total = {"value": max(by_text.total, len(scores)), "relation": "eq" if is_exact else "gte"}
    found = {"total": total, "max_score": max(scores.values(), default=None)}
    return replace(
        by_text,
        hits=[replace(hits[key], score=scores[key]) for key in page],
        total=max(by_text.total, len(scores)),
        total_is_exact=is_exact,
        raw=by_text.raw | {"hits": found | {"hits": [raw[key] | {"_score": scores[key]} for key in page]}},
    )
