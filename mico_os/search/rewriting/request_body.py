"""Writes the body that some shards are sent for a compiled query."""

from collections.abc import Sequence
from typing import NamedTuple

from mico_os.records import Json, listed, without
from mico_os.scoring.nodes import Filter
from mico_os.scoring.writers import write_request, write_unscored
from mico_os.search.compile import Compiled
from mico_os.search.first_pass import as_rescore
from mico_os.search.vectors.compiled import CompiledVector


class WrittenBody(NamedTuple):
    body: Json
    dfs: bool
    is_approximate: bool  # its answer may differ from one index's


def write_body(compiled: Compiled, options: Json, shards: Sequence[int], scored: bool, window: int) -> WrittenBody:
    """`options` are the body's keys beside the query. With a `window`, its score functions become a rescore."""
    if knn := compiled.knn:
        return _with_knn(compiled, knn, options)
    if not compiled.is_rewritten:
        return WrittenBody(options | {"query": compiled.clause}, False, compiled.is_shortened)
    query, node, view, post_filter = compiled.query, compiled.node, compiled.index.view, compiled.post_filter
    body, dfs = options | ({"post_filter": write_unscored(post_filter)} if post_filter else {}), False
    is_approximate = compiled.is_shortened or any(each and each.may_match_differently for each in (node, post_filter))
    if not scored:
        body["query"] = write_unscored(Filter(compiled.clause, node))
    elif not view.bundle.fields:  # nothing was counted or corrected, so DFS over all shards is exact
        body["query"], dfs = compiled.clause, True
        is_approximate |= len(shards) < view.generation.shards
    elif "knn" in options and node.has_shard_boosts:  # the engine then runs DFS unasked, which boosts must not add to
        body["query"], is_approximate = compiled.clause, True
    else:
        # A word is highlighted, and a name reported, even where its clause as a whole fails.
        prunes = compiled.trusts_statistics and "highlight" not in options and not query.facts.names_clauses
        rescorers = compiled.rescorers if "rescore" in options else []
        written = write_request([node, *rescorers], view.generation, shards, prunes)
        body["query"], dfs, is_approximate = written.clauses[0], written.dfs, is_approximate or written.is_approximate
        if window and not dfs:
            body["rescore"] = as_rescore(body["query"], window)
            (body["query"],) = write_request([node], view.generation, shards, prunes, without_functions=True).clauses
        if rescorers:
            pairs = zip(listed(body["rescore"]), written.clauses[1:], strict=True)
            body["rescore"] = [each | {"query": each["query"] | {"rescore_query": new}} for each, new in pairs]
    if query.facts.highlights_by_boost and "highlight" in body and (scored or node.expands):
        # The highlighter must see the user's boosts, not ours. But it would expand words over one shard's terms.
        body["highlight"] = {"highlight_query": compiled.clause} | body["highlight"]
        is_approximate |= node.expands
    if query.clause is None and query.text is None and not query.filters and body.keys() & {"knn", "retriever"}:
        del body["query"]  # these stand in place of a query
    elif "sort" in body and body["query"] == {"match_all": {}}:
        # OpenSearch 3.9 takes a short cut for the bare clause, which loses documents that lack the sort's field.
        body["query"] = {"bool": {"must": body["query"]}}
    return WrittenBody(body, dfs and "knn" not in options, is_approximate)


def _with_knn(compiled: Compiled, knn: CompiledVector, options: Json) -> WrittenBody:
    """Its filters all go inside it, so that they apply before the neighbours are chosen."""
    filters = [write_unscored(knn.filter)] if knn.filter else []
    body = without(options, "knn", "retriever") | knn.search.body(filters, knn.candidates)
    if not compiled.is_rewritten and "query" in body:  # the embedded engine has no mapping to learn the space from
        body["vector_field"] = compiled.index.view.bundle.model.vector_field
    return WrittenBody(body, False, compiled.is_rewritten and compiled.matching.may_match_differently)
