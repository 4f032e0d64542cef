"""What a model keeps and what it costs, measured without a search engine."""

import dataclasses
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from mico_os.evaluation import measures
from mico_os.evaluation.advice import fewest_shards, leading_measure, recommend
from mico_os.evaluation.baseline import Baseline
from mico_os.evaluation.engine_cost import EngineWork, postings_by_shard
from mico_os.evaluation.judged_ranks import JudgedRanks
from mico_os.evaluation.vector_searches import measure_vectors
from mico_os.evaluation.workload import Workload, build_workload
from mico_os.inputs import Corpus, Layout, QueryLog, ReadOptions, Source, read_corpus, read_log
from mico_os.model.model import Model
from mico_os.records import Json
from mico_os.text.counting import Array
from mico_os.training.placement.placement import Placement
from mico_os.training.relevance import Relevant, steps_of

logger = logging.getLogger(__name__)

DIAL = (0.8, 0.9, 0.95, 0.99)
_WORST_QUERIES = 10


def evaluate(
    model: Model | str | os.PathLike[str],
    docs: Source,
    log: Source | QueryLog,
    *,
    read: ReadOptions | None = None,
    source_shards: int | None = None,
) -> Json:
    """Measure a model, or the one saved in a folder, on queries that it was not trained on.

    The documents are placed as `index` would place them. A log of queries alone gives no link coverage.
    Savings are against an ordinary index of `source_shards` shards, by default as many as the model has, and for the
    log's own search bodies if it has any. The result is what `mico-os evaluate --json` prints. For a model
    with vectors it has `vectors`, and where only vectors were searched for, no figures for text.
    """
    if not isinstance(model, Model):
        model = Model.load(model)
    with open_corpus(docs, read, model.layout) as corpus:
        queries, placement = read_test_log(log, read, corpus), Placement(model, corpus)
        baseline = Baseline.of(source_shards, queries.traffic)
        if model.vectors and queries.vectors and not queries.queries:
            sizes = np.bincount(placement.assignment(), minlength=model.shards).tolist()
            result: Json = {"method": model.method, "shards": model.shards, "documents": len(corpus), "sizes": sizes}
        else:
            result = measure_placement(placement, build_workload(corpus, placement.counted(), queries), baseline)
            warn_of_overlap(result["queries"])
        if model.vectors:
            fitted, assignment = placement.fitted_model(), placement.assignment()
            result["vectors"] = measure_vectors(fitted, corpus, assignment, queries.vectors, DIAL, source_shards)
    return result


@contextmanager
def open_corpus(docs: Source, read: ReadOptions | None, like: Layout | None = None) -> Iterator[Corpus]:
    """Closes the corpus afterwards, unless it is the caller's."""
    with nullcontext(docs) if isinstance(docs, Corpus) else read_corpus(docs, read, like=like) as corpus:
        yield corpus


def read_test_log(log: Source | QueryLog, read: ReadOptions | None, corpus: Corpus) -> QueryLog:
    """Of a folder with several splits, the one named "test", unless `read` names another."""
    read = read or ReadOptions()
    return read_log(log, dataclasses.replace(read, beir_split=read.beir_split or "test"), corpus=corpus)


def warn_of_overlap(queries: Json) -> None:
    if queries["trained_on"]:
        logger.warning(
            "%s of the %s test queries were trained on, so new queries may fare worse than these figures say",
            f"{queries['trained_on']:,}",
            f"{queries['measured']:,}",
        )


def measure_placement(placement: Placement, workload: Workload, baseline: Baseline) -> Json:
    trial = _RoutedQueries(placement, workload, baseline)
    model = trial.model
    queries = {
        "measured": len(workload.queries),
        "linked": workload.links.query_count,
        "matched": workload.exhaustive.query_count,
        "unroutable": int(np.count_nonzero(~trial.routable)),
        "trained_on": int(np.count_nonzero(model.trained_on(workload.queries))),
    }
    measure = leading_measure(queries)
    fixed = trial.fixed_settings()
    dialled = [{"coverage": share, **trial.figures(trial.select(coverage=share))} for share in DIAL]
    for row in dialled:
        row["matching_top"] = fewest_shards(fixed, measure, row[measure])["top"]
    advice = recommend([row | row["client"] for row in fixed], dialled, measure)
    searched = trial.select(**advice["setting"])
    return {
        "method": model.method,
        "shards": model.shards,
        "documents": len(trial.assignment),
        "queries": queries,
        "judged_queries": len(workload.judged.rows),
        "baseline": baseline.describe(),
        "by_top": fixed,
        "by_coverage": dialled,
        "recommendation": advice,
        "sizes": trial.sizes.tolist(),
        "first_choice_load": np.average(trial.steps == 0, 0, workload.times_asked).tolist(),
        "load": np.average(searched, 0, workload.times_asked).tolist(),
        "topics": [list(words) for words in model.topics],
        "worst_queries": trial.worst_queries(searched, measure),
    }


class _RoutedQueries:
    """One model, with the documents placed and the queries routed."""

    def __init__(self, placement: Placement, workload: Workload, baseline: Baseline) -> None:
        self.assignment = placement.assignment()
        self.model = model = placement.fitted_model()
        self.sizes = np.bincount(self.assignment, minlength=model.shards)
        self.workload = workload
        postings = postings_by_shard(placement.counted(), workload.queries, self.assignment, model.shards)
        self.work = EngineWork(postings, baseline)
        self.ranks = JudgedRanks(workload.judged, placement.counted(), self.assignment, model.shards)
        self.truths = {"link_coverage": workload.links, "exhaustive_coverage": workload.exhaustive}
        self.order = np.empty((len(workload.queries), model.shards), np.int16)
        self.routable = np.empty(len(workload.queries), bool)
        for row, query in enumerate(workload.queries):
            route = self.model.route(query)
            self.order[row], self.routable[row] = route.shards, route.routable
        self.steps = steps_of(self.order)
        # For a query that cannot be routed, a client asks the shards that can match, or one where none can.
        can_match = postings.of_all_words > 0
        self.unrouted = np.where(can_match.any(axis=1, keepdims=True), can_match, self.steps == 0)[~self.routable]

    def select(self, *, top: int | None = None, coverage: float | None = None) -> Array:
        """For each query, a mark on each shard that a client searches."""
        searched = np.zeros(self.order.shape, bool)
        for row, query in enumerate(self.workload.queries):
            searched[row, self.model.select(query, top=top, coverage=coverage)] = True
        searched[~self.routable] = self.unrouted
        return searched

    def fixed_settings(self) -> list[Json]:
        """Figures for the first N shards; and under "client", with unroutable queries searched as a client does."""

        def curve(relevant: Relevant, steps: Array = self.steps) -> list[float | None]:
            if not relevant.query_count:
                return [None] * len(self.sizes)
            return list(measures.coverage_curve(relevant, steps, self.assignment).tolist())

        curves = {name: curve(relevant) for name, relevant in self.truths.items()}
        relations = {name: curve(relevant) for name, relevant in self.workload.relations.items()}
        served_steps = self.steps.copy()
        served_steps[~self.routable] = np.where(self.unrouted, 0, len(self.sizes) - 1)
        served = {name: curve(relevant, served_steps) for name, relevant in self.truths.items()}
        documents = np.cumsum([self.sizes[shards[self.routable]].sum() for shards in self.order.T])
        documents += (self.unrouted @ self.sizes).sum()
        served["resource_cost"] = (documents / len(self.assignment) / len(self.order)).tolist()
        work, served_work = self.work.of_first(self.order), self.work.of_first(self.order, self.routable)
        quality = list(self.ranks.of_first(self.order))
        return [
            {
                "top": at + 1,
                **{name: values[at] for name, values in curves.items()},
                "relation_coverage": {name: values[at] for name, values in relations.items()},
                **quality[at],
                **self._costs(*costs),
                **work[at],
                "client": {name: values[at] for name, values in served.items()} | served_work[at],
            }
            for at, costs in enumerate(zip(*measures.cost_curves(self.order, self.sizes), strict=True))
        ]

    def figures(self, searched: Array) -> Json:
        def mean(relevant: Relevant) -> float | None:
            if not relevant.query_count:
                return None
            return float(np.nanmean(measures.coverage_by_query(relevant, searched, self.assignment)))

        return {
            "mean_shards": float(searched.sum() / len(searched)),
            **{name: mean(relevant) for name, relevant in self.truths.items()},
            "relation_coverage": {name: mean(relevant) for name, relevant in self.workload.relations.items()},
            **self.ranks.of_selection(searched),
            **self._costs(*measures.selection_costs(searched, self.sizes)),
            **self.work.of_selection(searched),
        }

    def _costs(self, resource: float, latency: float, busiest: float) -> Json:
        return {
            "resource_cost": float(resource / len(self.assignment)),
            "latency_cost": float(latency / len(self.assignment)),
            "busiest_shard_share": float(busiest),
        }

    def worst_queries(self, searched: Array, measure: str) -> list[Json]:
        """The queries with the lowest coverage; among equals, those that miss most documents."""
        relevant = self.truths[measure]
        kept = measures.coverage_by_query(relevant, searched, self.assignment)
        rows = np.lexsort((-relevant.wanted, kept))[:_WORST_QUERIES]
        return [
            {
                "query": self.workload.queries[row],
                "kept": float(kept[row]),
                "wanted": int(relevant.wanted[row]),
                "shards": [shard for shard in self.order[row].tolist() if searched[row, shard]],
                "missed_shards": self._missed_shards(relevant, row, searched[row]),
            }
            for row in rows[kept[rows] < 1]
        ]

    def _missed_shards(self, relevant: Relevant, row: int, searched: Array) -> list[int]:
        """The unsearched shards that hold what a query wants, fullest first."""
        held = np.bincount(self.assignment[relevant.documents[relevant.queries == row]], minlength=len(searched))
        held[searched] = 0
        return [int(shard) for shard in np.argsort(-held, kind="stable")[: np.count_nonzero(held)]]
