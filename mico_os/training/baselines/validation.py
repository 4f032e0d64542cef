"""Lets a baseline choose its own free setting, on queries that it did not fit."""

from collections.abc import Iterable
from typing import TypeVar

import numpy as np

from mico_os.text.counting import Array
from mico_os.training.exhaustive_search import by_shard
from mico_os.training.matrices import row_shares
from mico_os.training.mico.objective import log_softmax
from mico_os.training.training_data import TrainingData

_ENOUGH_QUERIES, _SAMPLED_QUERIES = 50, 1000
_BUDGETS = (1, 2, 4)  # in shards of the mean size

Fit = TypeVar("Fit")


class Validation:
    """Held-out queries, or sampled ones where those are few. Their links and their top 10 count equally."""

    def __init__(self, data: TrainingData) -> None:
        queries = data.held_out
        if len(queries.texts) < _ENOUGH_QUERIES:
            queries = data.sample_queries(_SAMPLED_QUERIES, "tuning")
        self.counts, self._shards = queries.counts, data.shards
        self._relevant = row_shares(row_shares(queries.links.sign()) + row_shares(data.wanted(queries)))

    def coverage_at_equal_cost(self, assignment: Array, logits: Array) -> float:
        """Coverage at equal cost, given a row of logits for each of `counts`."""
        order = np.argsort(-logits, axis=1, kind="stable")
        sizes = np.bincount(assignment, minlength=self._shards) * self._shards / len(assignment)
        gains = np.take_along_axis(self._gains(assignment), order, axis=1).sum(axis=0) / max(len(order), 1)
        costs = sizes[order].sum(axis=0) / max(len(order), 1)
        return float(np.interp(_BUDGETS, np.append(0, costs.cumsum()), np.append(0, gains.cumsum())).mean())

    def sharpness(self, assignment: Array, logits: Array) -> float:
        """The factor that turns scores into the likeliest probabilities. It leaves their order alone."""
        gains = self._gains(assignment)
        factors = 2 ** np.arange(-4, 5, 0.5) / (float(np.ptp(logits, axis=1).mean()) or 1) if len(logits) else [1.0]
        return float(max(factors, key=lambda factor: (gains * log_softmax(factor * logits)).sum()))

    def best(self, fits: Iterable[tuple[Array, Array, Fit]]) -> tuple[Array, Array, Fit]:
        """The fit that validates best. Each is an assignment, its logits and whatever goes with them."""
        return max(fits, key=lambda fit: self.coverage_at_equal_cost(fit[0], fit[1]))

    def _gains(self, assignment: Array) -> Array:
        gains: Array = by_shard(self._relevant, assignment, self._shards).toarray()
        return gains
