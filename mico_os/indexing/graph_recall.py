"""Measures what the shards' own graphs of neighbours miss, so that `coverage` can allow for it.

An ordinary index searches every shard's graph for `k`, and so finds nearly all. A few topical shards hold all the
neighbours between them, and must each be searched deeper.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace

from mico_os.dsl.vectors import sole_search
from mico_os.errors import QueryError
from mico_os.generations.bundle import Bundle
from mico_os.generations.manifest import Generation
from mico_os.generations.protocol import Engine, Search
from mico_os.inputs import Corpus
from mico_os.model.selection import DEFAULT_COVERAGE
from mico_os.records import Json
from mico_os.search.vectors.fusion import knn_clause
from mico_os.training.relevance import PAGE_SIZE

log = logging.getLogger(__name__)

_CANDIDATES = (10, 20, 40, 80, 160, 320, 640)
_QUERIES, _SEARCHES_AT_ONCE = 200, 10  # their 2,000 neighbours fix a recall of 99% to a quarter of a point
_WHOLE = 0.998  # a recall from which more candidates are not tried


def with_graph_recalls(engine: Engine, generation: Generation, bundle: Bundle, corpus: Corpus) -> Bundle:
    """For each number of candidates, the share of the exact top 10 that is found in the shards which hold it."""
    model = bundle.model
    if not model.vectors or engine.scores_corpus_wide:  # the embedded engine is exact
        return bundle
    from mico_os.training.vectors.neighbours import exact_neighbours

    log.info("measuring how deep the engine must search for neighbours")
    queries = model.vectors.arrays["probes"][:_QUERIES]
    _, positions = exact_neighbours(corpus, model.vectors.field, queries, PAGE_SIZE)
    wanted = set(positions.ravel().tolist())
    ids = {at: key for at, key in enumerate(corpus.ids()) if at in wanted}
    homes = {copy.id: copy.shard for copy in engine.locate(generation, sorted(ids.values()))}
    truths = [{ids[at] for at in row if ids.get(at) in homes} for row in positions.tolist()]
    cases = [(query, truth) for query, truth in zip(queries.tolist(), truths, strict=True) if truth and any(query)]
    recalls: list[tuple[int, float]] = []
    for candidates in _CANDIDATES if cases else ():
        asked = [(query, sorted({homes[key] for key in truth})) for query, truth in cases]
        if (pages := _pages(engine, generation, bundle, asked, candidates)) is None:
            break
        kept = sum(_kept(page, truth) for page, (_, truth) in zip(pages, cases, strict=True)) / len(cases)
        recalls.append((candidates, max([kept, *(recall for _, recall in recalls)])))
        if kept >= _WHOLE or (len(recalls) > 2 and recalls[-1][1] == recalls[-3][1]):
            break
    if recalls and recalls[-1][1] < DEFAULT_COVERAGE:
        log.warning(
            "the engine finds at most %.0f%% of the exact neighbours, as when it quantises vectors. "
            "No coverage can be higher",
            100 * recalls[-1][1],
        )
    return replace(bundle, graph_recalls=recalls)


def _pages(
    engine: Engine,
    generation: Generation,
    bundle: Bundle,
    asked: Sequence[tuple[list[float], list[int]]],
    candidates: int,
) -> list[list[Json]] | None:
    """The hits of each vector in its shards. None for a field without a graph, which serves exact searches alone."""
    # OpenSearch must be kept from searching deeper by default. A release that does not know the option refuses it.
    for options in ({"method_parameters": {"ef_search": candidates}}, {}):
        searches = [_search(bundle, vector, shards, candidates, options) for vector, shards in asked]
        batches = (searches[at : at + _SEARCHES_AT_ONCE] for at in range(0, len(searches), _SEARCHES_AT_ONCE))
        try:
            answers = [
                each for batch in batches for each in engine.run(engine.search(generation, bundle.schema, batch))
            ]
        except QueryError as error:
            log.debug("a search for neighbours was refused: %s", error)
        else:
            return [each.response["hits"]["hits"] for each in answers]
    return None


def _search(bundle: Bundle, vector: list[float], shards: list[int], candidates: int, options: Json) -> Search:
    search = sole_search(knn_clause(bundle, vector, PAGE_SIZE), PAGE_SIZE)
    assert search
    search = search._replace(spec=search.spec | options) if search.form == "opensearch" else search
    body = search.body([], candidates) | {"size": PAGE_SIZE, "_source": False}
    return Search(shards, lambda _: body, None)


def _kept(hits: list[Json], truth: set[str]) -> float:
    """Of equal vectors, the engine may give any. So a hit that ties with another one counts too."""
    scores = [hit["_score"] for hit in hits]
    return min(sum(hit["_id"] in truth or scores.count(hit["_score"]) > 1 for hit in hits) / len(truth), 1)
