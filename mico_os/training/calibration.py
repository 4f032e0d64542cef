"""Turns `coverage` into a cutoff, and measures what a model gives, on queries that it did not fit."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mico_os.model.model import Model, corpus_shares
from mico_os.records import Json
from mico_os.text.analyzer import analyzer_for
from mico_os.text.counting import Array
from mico_os.training.counted import CountedCorpus, Matrix, row_shares
from mico_os.training.retrieval import by_shard, counted_top, hit_matrix

COVERAGES = np.linspace(0, 1, 1001)
_ENOUGH_LOGGED, _MANY_QUERIES = 30, 100
_REPORTED_TOPS, _REPORTED_COVERAGES = (1, 2, 4, 8), (0.9, 0.95)


class Ranking(NamedTuple):
    """A row for each query with relevant documents, and a column for each rank."""

    gains: Array  # the share of the relevant documents in the shard at this rank
    costs: Array  # that shard's share of the corpus
    worth: Array  # the highest cutoff at which this rank is searched

    def at_cutoff(self, cutoff: float, values: Array) -> float:
        return float((values * (self.worth >= cutoff)).sum(axis=1).mean())

    def cutoffs(self) -> Array:
        order = np.argsort(-self.worth, axis=None, kind="stable")
        kept = np.cumsum(self.gains.ravel()[order], dtype=np.float64) / len(self.gains)
        # Few queries give a noisy estimate, so aim higher by a part of its standard error.
        caution = 0.3 if len(self.gains) >= _MANY_QUERIES else 0.6
        wanted = COVERAGES + caution * np.sqrt(COVERAGES * (1 - COVERAGES) / len(self.gains))
        cutoffs: Array = np.append(self.worth.ravel()[order], 0)[kept.searchsorted(wanted)]
        cutoffs[-1] = 0
        # A shade lower, so that rounding cannot lose the shard that sets the cutoff.
        return np.minimum(cutoffs, 1e9) * (1 - 1e-5)


def rank(model: Model, texts: Sequence[str], relevant: Matrix, assignment: Array) -> Ranking | None:
    """`relevant` is (queries, documents). None where no query has a relevant document."""
    rows = np.flatnonzero(np.diff(relevant.indptr))
    if not len(rows):
        return None
    chosen = [texts[row] for row in rows.tolist()]
    probabilities, routable = model.router.query_matrix(chosen, analyzer_for(model.language), model.shards)
    order = np.argsort(-probabilities, axis=1, kind="stable")
    worth = -np.sort(-probabilities / corpus_shares(model.sizes), axis=1)
    worth[:, 0] = worth[~routable] = np.inf
    gains = row_shares(by_shard(relevant[rows].sign(), assignment, model.shards)).toarray()
    return Ranking(np.take_along_axis(gains, order, 1), (model.sizes / model.sizes.sum())[order], worth)


def by_top(ranking: Ranking | None, *, costs: bool = False) -> dict[str, float] | None:
    if ranking is None:
        return None
    values = ranking.costs if costs else ranking.gains
    return {str(top): round(float(values[:, :top].sum(axis=1).mean()), 4) for top in _REPORTED_TOPS}


def calibrate(model: Model, counted: CountedCorpus, assignment: Array) -> Model:
    """Logged queries set the cutoffs. Where they are few, the most cautious of all kinds of probe does."""
    positions = counted_top(counted, [text for texts in model.probes.values() for text in texts])[0]
    rankings, start = {}, 0
    for kind, texts in model.probes.items():
        hits = hit_matrix(positions[start : start + len(texts)], counted.size)
        start += len(texts)
        if (ranking := rank(model, texts, hits, assignment)) is not None:
            rankings[kind] = ranking
    summary: Json = {"documents": counted.size, "measured_on": None, "queries": 0, "calibration": {}}
    summary |= {"exhaustive_coverage": None, "resource_cost": None}
    if not rankings:
        return dataclasses.replace(model, cutoffs=np.zeros(len(COVERAGES)), summary=model.summary | summary)
    if "logged" in rankings and len(rankings["logged"].gains) >= _ENOUGH_LOGGED:
        rankings = {"logged": rankings["logged"]}
    cutoffs = np.min([ranking.cutoffs() for ranking in rankings.values()], axis=0)
    kind = "sampled" if "sampled" in rankings else next(iter(rankings))
    shown = rankings[kind]
    summary |= {"measured_on": "logged" if kind == "logged" else "sampled", "queries": len(shown.gains)}
    summary |= {"exhaustive_coverage": by_top(shown), "resource_cost": by_top(shown, costs=True)}
    for coverage in _REPORTED_COVERAGES:
        cutoff = cutoffs[round(coverage * (len(COVERAGES) - 1))]
        measures = {"coverage": shown.gains, "resource_cost": shown.costs, "shards": np.ones_like(shown.costs)}
        summary["calibration"][str(coverage)] = {
            name: round(shown.at_cutoff(cutoff, values), 4) for name, values in measures.items()
        }
    return dataclasses.replace(model, cutoffs=cutoffs, summary=model.summary | summary)
