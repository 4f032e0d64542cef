"""What the searches could save however well they were routed, from the cost model and the source's counts alone."""

import math
from typing import NamedTuple

from mico_os.assessment import kinds
from mico_os.dsl.texts import fields_of
from mico_os.dsl.vectors import searches_in
from mico_os.model import cost_model
from mico_os.proxy.searching.declined import Declined
from mico_os.search.query import DEFAULT_SIZE

_POSTINGS_PER_MATCH = 1.3  # most matches hold one of a query's words, in one field
_FIELDS_OF_A_PATTERN = 3


class Prices(NamedTuple):
    """Of one search, in the cost model's milliseconds."""

    on_source: float
    with_us: float


def best_prices(
    search: kinds.Search, matches: int, documents: int, source_shards: int, copy_shards: int, exact_totals: bool
) -> Prices:
    if search.kind in (kinds.NEIGHBOURS, kinds.JOINED):
        return _of_neighbours(search, documents, source_shards, copy_shards)
    fields = sum(_FIELDS_OF_A_PATTERN if "*" in each else 1 for each in fields_of(search.body))
    terms = max(len(search.text.split()) * fields, 1)
    shards = 1 if search.kind == kinds.ROUTED else source_shards
    work = cost_model.Work(shards, _POSTINGS_PER_MATCH * matches, matches, terms, DEFAULT_SIZE, scored=True)
    try:
        query = kinds.as_the_proxy_reads(search.body, exact_totals).query
    except Declined:
        return Prices(*[cost_model.REQUEST + cost_model.on_ordinary_index(work).price] * 2)
    facts = query.facts
    work = work._replace(hits=query.size, scored=bool(query.size) and "hits" in facts.uses_scores, facets=facts.facets)
    work = work._replace(has_function=facts.has_score_function)
    expansions = terms * facts.expands_words
    on_source = cost_model.on_ordinary_index(work, expansions).price
    # Topics gather a query's matches: m of them are seldom in fewer shards than the root of m.
    every_match = work._replace(shards=min(max(math.sqrt(matches), 1), copy_shards), has_branches=False)
    if search.kind in kinds.NEVER_SERVED:
        ours = on_source
    elif query.ranks_every_match or not query.size or not search.text:
        ours = cost_model.on_shards(every_match).price
    else:
        ours = cost_model.on_shards(cost_model.best_routed(work._replace(facets=0))).price
        if facts.has_facets:
            counts = every_match._replace(hits=0, scored=False)
            on_either = cost_model.on_shards(counts), cost_model.on_ordinary_index(counts._replace(shards=shards))
            ours += min(each.price for each in on_either)
    return Prices(cost_model.REQUEST + on_source, cost_model.REQUEST + min(ours, on_source))


def _of_neighbours(search: kinds.Search, documents: int, source_shards: int, copy_shards: int) -> Prices:
    """Whatever else a body asks for is cheap beside them."""
    on_source = ours = 0.0
    for each in searches_in(search.body):
        work = cost_model.knn_work(source_shards, documents, DEFAULT_SIZE, len(each.vector), each.candidates)
        work = work._replace(scored=each.form == "script", has_branches=False)
        shards = min(cost_model.best_routed(work).shards, copy_shards)
        on_source += cost_model.on_ordinary_index(work).price
        ours += cost_model.on_shards(work._replace(shards=shards, matches=documents * shards / copy_shards)).price
    return Prices(cost_model.REQUEST + on_source, cost_model.REQUEST + min(ours, on_source))
