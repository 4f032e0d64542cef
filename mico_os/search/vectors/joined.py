"""Bodies that do more with their neighbours than list them: with a text beside them, a sort, or facets.

Each shard would take its own `k`. So the neighbours are found first, and go into the body as ids with their scores.
What is left is an ordinary search, which visits the shards of those ids and the shards that its text needs.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from mico_os.dsl.body import read_body
from mico_os.dsl.vectors import VectorSearch, searches_in, sole_search, with_neighbours
from mico_os.engines.steps import Steps
from mico_os.records import Json, without
from mico_os.search.answer import with_work_of
from mico_os.search.query import Query, make_query
from mico_os.search.result import Result


def search_joined(query: Query, search: Callable[[Query], Steps[Result]]) -> Steps[Result]:
    """`search` answers each query that is left: one for each `knn`, and then the rest. Most have only that."""
    if not query.facts.joins_vectors:
        return (yield from search(query))
    searches = searches_in(query.options | {"query": query.clause}, query.size)
    is_sole = len(searches) == 1 and (query.clause is None or sole_search(query.clause, query.size) is not None)
    earlier = []
    for each in searches:
        earlier.append((yield from search(_for_neighbours(query, each, query.filters if is_sole else ()))))
    found = [[(hit.id, hit.score) for hit in each.hits] for each in earlier]
    clause = with_neighbours(query.clause, searches, found)
    options = without(query.options, "knn", "retriever")
    rest = replace(query, clause=clause, options=options, facts=read_body(clause, query.filters, options))
    return with_work_of(earlier, (yield from search(rest)))


def _for_neighbours(query: Query, search: VectorSearch, filters: Sequence[Json]) -> Query:
    body: Json = {key: query.options[key] for key in ("runtime_mappings", "derived", "timeout") if key in query.options}
    body |= search.body([*search.filters, *filters]) | {"size": search.k, "_source": False}
    return make_query(
        None, body=body, top=query.top, coverage=query.coverage, exhaustive=query.exhaustive, exact=query.exact,
        allow_partial=query.allow_partial, timeout=query.timeout, preference=query.preference,
    )  # fmt: skip
