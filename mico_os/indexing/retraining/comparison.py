"""What the old and the new model keep of the same held-out queries, by real searches while each is live."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from mico_os.dsl.texts import text_of
from mico_os.dsl.vectors import searches_in
from mico_os.errors import MicoError, QueryError, UsageError
from mico_os.generations.protocol import Engine
from mico_os.generations.view import REFRESH_SECONDS
from mico_os.inputs import QueryLog
from mico_os.model.model import Model, query_keys_of
from mico_os.model.selection import DEFAULT_COVERAGE
from mico_os.records import Json
from mico_os.running.progress import Progress
from mico_os.search.query import make_query
from mico_os.search.result import overlap
from mico_os.search.searcher import Searcher
from mico_os.training.relevance import PAGE_SIZE, ranking_body

logger = logging.getLogger(__name__)

# 300 queries give a coverage to about a point, for four searches each. Under 30, made-up ones say more than real ones.
MAX_QUERIES, _MIN_QUERIES = 300, 30


@dataclass(frozen=True, kw_only=True)
class Kept:
    """Means over the queries, for one model."""

    exhaustive_coverage: float  # the share of the exhaustive top 10
    link_coverage: float | None  # the share of the log's documents that are in the shards searched
    shards: float
    documents_share: float


@dataclass(frozen=True, kw_only=True)
class ModelComparison:
    queries: int
    measured_on: str  # "bodies", "logged" or "sampled"
    coverage: float  # that each search asked for
    old: Kept
    new: Kept


def _unfitted(model: Model, texts: Sequence[str]) -> set[str]:
    held_out = set(query_keys_of(model.probes.get("logged", ())).tolist())
    marks = zip(texts, model.trained_on(texts), query_keys_of(texts).tolist(), strict=True)
    return {text for text, is_logged, key in marks if not is_logged or key in held_out}


class HeldOut:
    """Queries that neither model was fitted on: bodies if there are enough, else logged ones, else made-up ones."""

    def __init__(self, old: Model, new: Model, bodies: Sequence[Json], log: QueryLog | None) -> None:
        kinds: dict[str, list[tuple[str, Json | None]]] = {
            "bodies": [(text_of(body), body) for body in bodies if not searches_in(body)],
            "logged": [(text, None) for text in new.probes["logged"]],
            "sampled": [(text, None) for text in new.probes["sampled"]],
        }
        for self._kind, queries in kinds.items():
            texts = [text for text, _ in queries]
            fair = _unfitted(old, texts) & _unfitted(new, texts)
            self._queries = [each for each in queries if each[0] in fair][:MAX_QUERIES]
            if len(self._queries) >= _MIN_QUERIES:
                break
        self._linked: dict[str, set[str]] = {text: set() for text, _ in self._queries}
        for link in log.links if log else ():
            self._linked.get(link.query, set()).add(link.doc_id)

    def measure(self, engine: Engine) -> dict[int, Kept] | None:
        """On the live generation, for each query that has hits. A failure here is no reason to fail a retraining."""
        try:
            searcher = Searcher(engine, REFRESH_SECONDS, None)
            copies = engine.locate(searcher.views.current().generation, sorted(set().union(*self._linked.values())))
            homes = {copy.id: copy.shard for copy in copies}
            queries = Progress("comparing", len(self._queries), "queries").over(self._queries)
            found = [self._measure_one(searcher, text, body, homes) for text, body in queries]
        except MicoError as error:
            logger.warning("the old and the new model could not be compared: %s", error)
            return None
        return {number: kept for number, kept in enumerate(found) if kept}

    def _measure_one(self, searcher: Searcher, text: str, body: Json | None, homes: dict[str, int]) -> Kept | None:
        asked = ranking_body(body or {}) | {"size": PAGE_SIZE, "track_total_hits": False}
        try:
            if body and make_query(None, body=body).ranks_every_match:
                return None
            queries = (make_query(None if body else text, body=asked, exact=exact) for exact in (False, True))
            selective, whole = searcher.run(searcher.search_many(list(queries)))
        except (QueryError, UsageError):  # calibration warns of such bodies
            return None
        if not whole.hits:
            return None
        links = [homes[key] in selective.shards for key in self._linked[text] if key in homes]
        return Kept(
            exhaustive_coverage=overlap(selective.hits, whole.hits),
            link_coverage=fmean(links) if links else None,
            shards=selective.cost.shards,
            documents_share=selective.cost.documents_share,
        )

    def comparison(self, old: dict[int, Kept] | None, new: dict[int, Kept] | None) -> ModelComparison | None:
        if not (old and new and (shared := old.keys() & new.keys())):
            return None
        before, after = (_mean([each[number] for number in shared]) for each in (old, new))
        return ModelComparison(
            queries=len(shared), measured_on=self._kind, coverage=DEFAULT_COVERAGE, old=before, new=after
        )


def _mean(each_query: Sequence[Kept]) -> Kept:
    links = [each.link_coverage for each in each_query if each.link_coverage is not None]
    return Kept(
        exhaustive_coverage=fmean(each.exhaustive_coverage for each in each_query),
        link_coverage=fmean(links) if links else None,
        shards=fmean(each.shards for each in each_query),
        documents_share=fmean(each.documents_share for each in each_query),
    )
