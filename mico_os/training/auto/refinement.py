"""Improves an assignment: fit a router to it, move the documents towards the router, and repeat.

This router reads single words alone. It cannot find a stray document, so it draws each to where its words are.
"""

import math

import numpy as np

from mico_os.running.threads import in_threads
from mico_os.text.counting import Array
from mico_os.training.auto import tuned
from mico_os.training.auto.evidence import Evidence
from mico_os.training.auto.merit import best_mix
from mico_os.training.auto.router_fit import RouterFit
from mico_os.training.size_cap import assign_evenly

_QUERY_CELLS = 2_000_000  # queries x shards, routed at once
_STAYING = 1e-4  # the gain that keeps a document which no query wants where it is


class Refinement:
    """`assignment` is the best so far, which may be the start, and `merit` is its merit."""

    def __init__(self, evidence: Evidence, start: Array, link_weight: float) -> None:
        self._evidence, self._link_weight, self._router = evidence, link_weight, RouterFit(evidence)
        self.assignment, self.merit, self._rounds, self._idle_rounds = start, -math.inf, 0, 0
        self._judge(start, tuned.FIRST_STEPS)

    @property
    def is_done(self) -> bool:
        return self._rounds == tuned.MOST_ROUNDS or self._idle_rounds == tuned.PATIENCE

    def take_round(self) -> None:
        self._rounds += 1
        self._judge(self._moved(), tuned.ROUND_STEPS)

    def _judge(self, assignment: Array, steps: int) -> None:
        self._router.fit(assignment, steps)
        merit, self._mix = best_mix(self._evidence, self._router)
        self._idle_rounds = self._idle_rounds + 1 if merit < self.merit + tuned.LEAST_GAIN else 0
        if merit > self.merit:
            self.assignment, self.merit = assignment, merit

    def _moved(self) -> Array:
        """Each document goes where its queries are likeliest to look, as far as there is room."""
        router, edges, mix = self._router, self._evidence.edges(self._link_weight), self._mix._replace(sharpness=1)
        gains = np.zeros((len(router.assignment), router.shards), np.float32)
        gains[np.arange(len(gains)), router.assignment] = _STAYING
        step = _QUERY_CELLS // router.shards
        parts = [slice(start, start + step) for start in range(0, edges.counts.shape[0], step)]
        routed = in_threads(lambda part: mix.of(router.logits(edges.counts[part])), parts)
        for part, probabilities in zip(parts, routed, strict=True):
            gains += edges.weights[part].T @ (probabilities / (probabilities + tuned.PLATEAU))
        return assign_evenly(gains)
