"""Turns `coverage` into a cutoff on the router's probabilities, and measures what a model keeps and costs.

The router ranks a query's shards. A search takes as many of the first as there are shards whose probability, divided
by their share of the corpus, reaches the cutoff. So a clear query gets few shards, and a vague one gets many.

Calibration runs *probes*, queries that the model was not fitted on, against the whole corpus to find their true top
10. It then lowers the cutoff until the searched shards hold the wanted share of those hits, and stores one cutoff for
each coverage in steps of 0.001.

What it keeps true:

- Coverage is a mean over queries, and promises nothing for a single one.
- A higher coverage never searches fewer shards, and a coverage of 1 searches all.
- In doubt it searches more: it aims higher the fewer probes there are, and goes by the kind that needs most shards.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mico_os.inputs import Corpus
from mico_os.inputs.logs.query_log import Hits
from mico_os.model.model import Model, document_keys_of
from mico_os.records import Json
from mico_os.text.analyzer import analyzer_for
from mico_os.text.counting import Array
from mico_os.training.counted_corpus import CountedCorpus
from mico_os.training.exhaustive_search import counted_top
from mico_os.training.relevance import PAGE_SIZE, SEARCH_DEPTH, Relevant, steps_of

COVERAGES = np.linspace(0, 1, 1001)
# Logged queries that are enough to calibrate on alone; and queries from which the cutoffs need less caution.
_ENOUGH_LOGGED, _MANY_QUERIES = 30, 100
_REPORTED_TOPS, _REPORTED_COVERAGES = (1, 2, 4, 8), (0.9, 0.95)


class Probes(NamedTuple):
    """Queries that a model keeps to calibrate or tune on, with their exhaustive top hits in the corpus at hand."""

    texts: Sequence[str]
    hits: Relevant


class Ranking(NamedTuple):
    """A row for each query with relevant documents, and a column for each rank."""

    gains: Array  # the share of the relevant documents in the shard at this rank
    costs: Array  # that shard's share of the corpus
    worth: Array  # the highest cutoff at which this rank is still searched

    def at_cutoff(self, cutoff: float, values: Array) -> float:
        return float((values * (self.worth >= cutoff)).sum(axis=1).mean())

    def cutoffs(self) -> Array:
        order = np.argsort(-self.worth, axis=None, kind="stable")
        kept = np.cumsum(self.gains.ravel()[order], dtype=np.float64) / len(self.gains)
        # A search that widens keeps more than one of a few more shards, so count what every lower cutoff keeps too.
        kept = np.minimum.accumulate(kept[::-1])[::-1]
        # Few queries give a noisy estimate, so aim higher by a part of its standard error.
        caution = 0.3 if len(self.gains) >= _MANY_QUERIES else 0.6
        wanted = COVERAGES + caution * np.sqrt(COVERAGES * (1 - COVERAGES) / len(self.gains))
        cutoffs: Array = np.append(self.worth.ravel()[order], 0)[kept.searchsorted(wanted)]
        cutoffs[-1] = 0
        # A shade lower, so that rounding cannot lose the shard that sets the cutoff.
        return np.minimum(cutoffs, 1e9) * (1 - 1e-5)


def rank(model: Model, texts: Sequence[str], relevant: Relevant, assignment: Array) -> Ranking | None:
    """None where no query has a relevant document."""
    if not relevant.query_count:
        return None
    probabilities, routable = model.router.query_matrix(texts, analyzer_for(model.language), model.shards)
    order = np.argsort(-probabilities, axis=1, kind="stable")
    worth = -np.sort(-probabilities / model.corpus_shares, axis=1)
    worth[:, 0] = worth[~routable] = np.inf
    queries, ranks = relevant.arrivals(steps_of(order), assignment)
    gains, rows = np.zeros(order.shape), relevant.wanted > 0
    np.add.at(gains, (queries, ranks), 1 / relevant.wanted[queries])
    return Ranking(gains[rows], (model.sizes / model.sizes.sum())[order[rows]], worth[rows])


def by_top(ranking: Ranking | None, *, costs: bool = False) -> dict[str, float] | None:
    if ranking is None:
        return None
    values = ranking.costs if costs else ranking.gains
    return {str(top): round(float(values[:, :top].sum(axis=1).mean()), 4) for top in _REPORTED_TOPS}


def search_probes(counted: CountedCorpus, probes: Mapping[str, Sequence[str]]) -> dict[str, Probes]:
    positions, scores = counted_top(counted, [text for texts in probes.values() for text in texts], SEARCH_DEPTH)
    ends = np.cumsum([len(texts) for texts in probes.values()])
    parts = zip(probes.items(), np.split(positions, ends), np.split(scores, ends), strict=False)
    return {kind: Probes(texts, Relevant.from_ranking(found, scored)) for (kind, texts), found, scored in parts}


def calibration_probes(probes: Mapping[str, Probes]) -> dict[str, Probes]:
    """Logged queries where enough of them have hits, else every kind that has."""
    if "logged" in probes and probes["logged"].hits.query_count >= _ENOUGH_LOGGED:
        return {"logged": probes["logged"]}
    return {kind: each for kind, each in probes.items() if each.hits.query_count}


def calibrate(model: Model, probes: Mapping[str, Probes], assignment: Array, *at_most: Array) -> Model:
    """Sets the lowest cutoffs that any kind of probe needs. None is set higher than those in `at_most`."""
    rankings = {kind: ranking for kind, each in probes.items() if (ranking := rank(model, *each, assignment))}
    summary: Json = {"documents": len(assignment), "measured_on": None, "queries": 0, "calibration": {}}
    summary |= {"exhaustive_coverage": None, "resource_cost": None}
    if not rankings:
        return dataclasses.replace(model, cutoffs=np.zeros(len(COVERAGES)), summary=model.summary | summary)
    cutoffs = np.min([*at_most, *(ranking.cutoffs() for ranking in rankings.values())], axis=0)
    kind = "sampled" if "sampled" in rankings else next(iter(rankings))
    summary |= summary_of(rankings[kind], cutoffs, kind == "logged")
    return dataclasses.replace(model, cutoffs=cutoffs, summary=model.summary | summary)


def summary_of(ranking: Ranking, cutoffs: Array, is_logged: bool) -> Json:
    measures = {"coverage": ranking.gains, "resource_cost": ranking.costs, "shards": np.ones_like(ranking.costs)}
    calibration = {}
    for coverage in _REPORTED_COVERAGES:
        cutoff = cutoffs[round(coverage * (len(COVERAGES) - 1))]
        calibration[str(coverage)] = {
            name: round(ranking.at_cutoff(cutoff, each), 4) for name, each in measures.items()
        }
    summary = {
        "measured_on": "logged" if is_logged else "sampled",
        "queries": len(ranking.gains),
        "calibration": calibration,
    }
    return summary | {"exhaustive_coverage": by_top(ranking), "resource_cost": by_top(ranking, costs=True)}


def calibrate_on_hits(model: Model, corpus: Corpus, hits: Mapping[str, Hits]) -> Model:
    """Also calibrate on an index's real hits. Queries with under a page of them are left out: those get every match."""
    full = {text: own for text, own in hits.items() if len(own) >= PAGE_SIZE}
    if len(full) < _ENOUGH_LOGGED:
        return model
    ids = {key for own in full.values() for key, _ in own}
    documents = [document._replace(source={}) for document in corpus if document.id in ids]
    relevant = Relevant.from_hits(list(full.values()), {document.id: at for at, document in enumerate(documents)})
    probes = {"logged": Probes(list(full), relevant)}
    real = calibrate(model, probes, model.learned_shards(document_keys_of(documents)), model.cutoffs)
    return dataclasses.replace(real, summary=real.summary | {"documents": len(corpus)})
