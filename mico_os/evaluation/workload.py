"""Test queries with what each should find. It depends on no model, so many models can share one."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mico_os.errors import InputError
from mico_os.evaluation.judged_ranks import Judged
from mico_os.inputs import Corpus, QueryLog
from mico_os.records import Link
from mico_os.training.counted_corpus import CountedCorpus
from mico_os.training.exhaustive_search import counted_top
from mico_os.training.relevance import PAGE_SIZE, SEARCH_DEPTH, Relevant

logger = logging.getLogger(__name__)

# This many fix a mean coverage to about a quarter of a point.
MAX_QUERIES = 50_000


class Workload(NamedTuple):
    queries: list[str]
    exhaustive: Relevant
    links: Relevant
    relations: dict[str, Relevant]
    judged: Judged
    times_asked: list[float]


def build_workload(corpus: Corpus, counted: CountedCorpus, log: QueryLog) -> Workload:
    if log.hits:
        queries = [query for query in log.queries if len(log.hits.get(query, ())) >= PAGE_SIZE]
        if not queries:
            raise InputError("there is nothing to measure: no body fills a page, so a client finds every hit")
        if len(queries) < len(log.queries):
            logger.info("measuring the %s bodies that fill a page by relevance; the others lose nothing", len(queries))
        ids = {key for query in queries for key, _ in log.hits[query]}
        positions = {key: at for at, key in enumerate(corpus.ids()) if key in ids}
        exhaustive = Relevant.from_hits([log.hits[query] for query in queries], positions)
    else:
        queries = _sample(log.queries)
        logger.info("searching all %s documents for %s test queries", f"{len(corpus):,}", f"{len(queries):,}")
        exhaustive = Relevant.from_ranking(*counted_top(counted, queries, SEARCH_DEPTH))
    tested = set(queries)
    linked = {link.doc_id for link in log.links if link.query in tested}
    positions = {key: at for at, key in enumerate(corpus.ids() if linked else ()) if key in linked}
    links, relations = _join(positions, queries, log.links)
    if not exhaustive.query_count and not links.query_count:
        raise InputError("there is nothing to measure: no test query matches a document or is linked to one")
    judged = Judged.of(counted, queries, log.judgments(), positions)
    return Workload(queries, exhaustive, links, relations, judged, [log.times_asked.get(each, 1) for each in queries])


def _sample(queries: list[str]) -> list[str]:
    if not queries:
        raise InputError("the test log holds no queries")
    if len(queries) <= MAX_QUERIES:
        return queries
    logger.info("measuring a random %s of the %s test queries", f"{MAX_QUERIES:,}", f"{len(queries):,}")
    return [queries[row] for row in np.sort(np.random.default_rng(0).choice(len(queries), MAX_QUERIES, replace=False))]


def _join(
    positions: Mapping[str, int], queries: list[str], links: Sequence[Link]
) -> tuple[Relevant, dict[str, Relevant]]:
    rows = {query: row for row, query in enumerate(queries)}
    pairs = defaultdict(list)
    for link in links:
        if link.query in rows and link.doc_id in positions:
            pairs[link.relation].append((rows[link.query], positions[link.doc_id]))

    def relevant(*relations: str) -> Relevant:
        table = np.array([pair for relation in relations for pair in pairs[relation]], np.int64).reshape(-1, 2)
        return Relevant.from_links(table[:, 0], table[:, 1], len(queries))

    return relevant(*pairs), {relation: relevant(relation) for relation in sorted(pairs)}
