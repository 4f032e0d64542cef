"""nDCG, MRR and recall at 10, as trec_eval defines them, and a paired interval for the difference of two systems."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mico_os.records import Json
from mico_os.text.counting import Array

DEPTH = 10
QUALITY_NAMES = {"ndcg_at_10": "nDCG@10", "mrr_at_10": "MRR@10", "recall_at_10": "recall@10"}

Grades = Mapping[str, float]  # of one query's documents, by id. A document is relevant if its grade is above 0

_DISCOUNTS = 1 / np.log2(np.arange(DEPTH) + 2)
_RESAMPLES = 1000
# With so many queries that differ, their mean is as good as normal, and resampling would only take time.
_MANY_DIFFERENCES = 100
_NORMAL_95 = 1.96


class Ideal(NamedTuple):
    """What each query's grades allow."""

    dcg: Array
    relevant: Array  # the number of its relevant documents

    @classmethod
    def of(cls, judgments: Sequence[Grades]) -> "Ideal":
        grades = [sorted((grade for grade in own.values() if grade > 0), reverse=True) for own in judgments]
        return cls(_padded(grades) @ _DISCOUNTS, np.array([len(own) for own in grades]))


def _padded(rows: Sequence[Sequence[float]]) -> Array:
    table = np.zeros((len(rows), DEPTH))
    for at, row in enumerate(rows):
        table[at, : len(row)] = row[:DEPTH]
    return table


def quality_of_gains(gains: Array, ideal: Ideal) -> Array:
    """A row for each query, and a column for each of `QUALITY_NAMES`. `gains` has the grades of its first 10 hits."""
    found = gains > 0
    ndcg = gains @ _DISCOUNTS / np.where(ideal.relevant, ideal.dcg, 1)
    reciprocal_rank = found.any(axis=1) / (found.argmax(axis=1) + 1)
    return np.column_stack([ndcg, reciprocal_rank, found.sum(axis=1) / np.maximum(ideal.relevant, 1)])


def quality_of_rankings(rankings: Sequence[Sequence[str]], judgments: Sequence[Grades]) -> Array:
    """The same, from each query's ids, best first. An id that repeats counts at its first place."""
    gains = [
        [max(grades.get(key, 0), 0) for key in dict.fromkeys(ranking)]
        for ranking, grades in zip(rankings, judgments, strict=True)
    ]
    return quality_of_gains(_padded(gains), Ideal.of(judgments))


def paired_interval(ours: Array | Sequence[float], theirs: Array | Sequence[float], seed: int = 0) -> list[float]:
    """The 95% bootstrap interval for the mean over queries of ours minus theirs."""
    differences = np.subtract(ours, theirs)
    size = len(differences)
    if np.count_nonzero(differences) >= _MANY_DIFFERENCES:
        margin = _NORMAL_95 * differences.std(ddof=1) / np.sqrt(size)
        return [float(differences.mean() - margin), float(differences.mean() + margin)]
    values, counts = np.unique(differences, return_counts=True)
    means = np.random.default_rng(seed).multinomial(size, counts / size, _RESAMPLES) @ values / size
    return [float(bound) for bound in np.quantile(means, [0.025, 0.975])]


def compare_quality(ours: Array, exhaustive: Array) -> Json:
    """Each mean of ours, and under "against_exhaustive" the other's, the difference and its interval.

    Both tables have the same queries. With no query, every figure is None.
    """
    if not len(ours):
        return dict.fromkeys([*QUALITY_NAMES, "against_exhaustive"])
    columns = list(zip(QUALITY_NAMES, ours.T, exhaustive.T, strict=True))
    against = {
        name: {
            "exhaustive": float(theirs.mean()),
            "difference": float((own - theirs).mean()),
            "interval": paired_interval(own, theirs),
        }
        for name, own, theirs in columns
    }
    return {name: float(own.mean()) for name, own, _ in columns} | {"against_exhaustive": against}
