"""Improves an assignment: fit a router to it, move the documents towards the router, and repeat.

This router reads single words alone. It cannot find a stray document, so it draws each to where its words are.
"""

import math

import numpy as np

from mico_os.running.threads import in_threads
from mico_os.text.counting import Array
from mico_os.training.auto import hyperparameters
from mico_os.training.auto.router_fit import RouterFit
from mico_os.training.auto.training_set import TrainingSet
from mico_os.training.auto.validation_score import best_mix
from mico_os.training.size_cap import assign_evenly

_QUERY_CELLS = 2_000_000  # queries x shards, routed at once
_STAY_BONUS = 1e-4  # the gain that keeps a document which no query wants where it is


class Refinement:
    """`assignment` is the best so far, which may be the start, and `score` is its validation score."""

    def __init__(self, training_set: TrainingSet, start: Array, link_weight: float) -> None:
        self._training_set, self._link_weight, self._router = training_set, link_weight, RouterFit(training_set)
        self.assignment, self.score, self._rounds, self._idle_rounds = start, -math.inf, 0, 0
        self._fit_and_score(start, hyperparameters.FIRST_STEPS)

    @property
    def is_done(self) -> bool:
        return self._rounds == hyperparameters.MAX_ROUNDS or self._idle_rounds == hyperparameters.PATIENCE

    def take_round(self) -> None:
        self._rounds += 1
        self._fit_and_score(self._moved_assignment(), hyperparameters.ROUND_STEPS)

    def _fit_and_score(self, assignment: Array, steps: int) -> None:
        self._router.fit(assignment, steps)
        score, self._mix = best_mix(self._training_set, self._router)
        self._idle_rounds = self._idle_rounds + 1 if score < self.score + hyperparameters.MIN_GAIN else 0
        if score > self.score:
            self.assignment, self.score = assignment, score

    def _moved_assignment(self) -> Array:
        """Each document goes where its queries are likeliest to look, as far as there is room."""
        router, edges, mix = self._router, self._training_set.edges(self._link_weight), self._mix._replace(sharpness=1)
        gains = np.zeros((len(router.assignment), router.shards), np.float32)
        gains[np.arange(len(gains)), router.assignment] = _STAY_BONUS
        step = _QUERY_CELLS // router.shards
        parts = [slice(start, start + step) for start in range(0, edges.counts.shape[0], step)]
        routed = in_threads(lambda part: mix.of(router.logits(edges.counts[part])), parts)
        for part, probabilities in zip(parts, routed, strict=True):
            gains += edges.weights[part].T @ (probabilities / (probabilities + hyperparameters.PLATEAU))
        return assign_evenly(gains)
