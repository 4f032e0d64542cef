"""The small network of `auto`'s router, which scores one shard at a time from a query's statistics there."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mico_os.model.pair_hits import MAX_PAIRED_WORDS, PAIR_INPUTS, PairHits
from mico_os.model.towers import softmax
from mico_os.model.word_statistics import FEATURES, WordStatistics, network_inputs
from mico_os.text.counting import Array
from mico_os.text.sorted_keys import find_keys
from mico_os.training.adam import Adam
from mico_os.training.auto import hyperparameters
from mico_os.training.matrices import Matrix, row_numbers

BATCH_CELLS = 8192  # queries x shards
EXAMPLE_CELLS = 1_000_000  # queries x shards, of all the examples that one fit holds in memory
_MIN_PER_BATCH, _MAX_PER_BATCH = 16, 128  # queries
_HIDDEN_SPREAD, _OUTPUT_SPREAD = 0.3, 0.1  # of the first weights, so that the first logits are near 1


def compact(counts: Matrix) -> tuple[Matrix, Array]:
    """The same rows over only the columns that they use, and those columns."""
    columns, places = np.unique(counts.indices, return_inverse=True)
    return sparse.csr_array((counts.data, places, counts.indptr), (counts.shape[0], len(columns))), columns


class InputReader:
    """The network's inputs for many queries at once, as `StatisticsTower` makes them for one."""

    def __init__(
        self, statistics: WordStatistics, pairs: PairHits | None, keys: Array, gates: Array, shards: int
    ) -> None:
        """`keys` and `gates` have an entry for each term that queries are counted by."""
        self._statistics, self._pairs, self._keys, self._gates, self._shards = statistics, pairs, keys, gates, shards
        self._words = find_keys(statistics.keys, keys)
        self._idf = np.append(statistics.word_values[:, 0], 0)[self._words]

    def __call__(self, counts: Matrix) -> Array:
        """(queries, inputs, shards)."""
        of_words = self._of_words(counts)
        return of_words if self._pairs is None else np.concatenate([of_words, self._of_pairs(self._pairs, counts)], 1)

    def _of_words(self, counts: Matrix) -> Array:
        counts, terms = compact(counts)
        known = self._words[terms] >= 0
        features = self._statistics.features(self._words[terms[known]], self._gates[terms[known]], self._shards)
        sums = counts[:, known] @ features.reshape(-1, FEATURES * self._shards)
        return network_inputs(sums.reshape(-1, FEATURES, self._shards))

    def _of_pairs(self, pairs: PairHits, counts: Matrix) -> Array:
        keys, sizes = self._keys[counts.indices], np.minimum(np.diff(counts.indptr), MAX_PAIRED_WORDS)
        rarest_first = keys[np.lexsort((keys, -self._idf[counts.indices], row_numbers(counts)))]
        inputs = np.zeros((len(sizes), PAIR_INPUTS, self._shards), np.float32)
        for size in np.unique(sizes[sizes > 0]).tolist():
            rows = np.flatnonzero(sizes == size)
            inputs[rows] = pairs.inputs(rarest_first[counts.indptr[rows, None] + np.arange(size)], self._shards)
        return inputs


def cross_entropy(logits: Array, targets: Array) -> Array:
    """For each head, summed over the queries."""
    losses: Array = -(targets * np.log(softmax(logits))).sum(axis=(0, 2), dtype=np.float64)
    return losses


class Network(NamedTuple):
    hidden: Array
    output: Array
    bias: Array

    @classmethod
    def random(cls, inputs: int, heads: int, shards: int, rng: np.random.Generator) -> "Network":
        hidden = rng.normal(0, _HIDDEN_SPREAD, (hyperparameters.HIDDEN_UNITS, inputs)).astype(np.float32)
        output = rng.normal(0, _OUTPUT_SPREAD, (heads, hyperparameters.HIDDEN_UNITS)).astype(np.float32)
        return cls(hidden, output, np.zeros((heads, shards), np.float32))

    def logits(self, inputs: Array) -> Array:
        # One small product for each query, here and in `fit`. BLAS runs a small product on one thread, so the
        # rounding does not depend on the number of threads.
        hidden = self.hidden @ inputs
        logits: Array = self.output @ np.maximum(hidden, 0, out=hidden) + self.bias
        return logits

    def fit(self, all_inputs: Array, all_targets: Array, steps: int, rng: np.random.Generator) -> None:
        """In place. Targets are (queries, heads, shards)."""
        adam = Adam(self, hyperparameters.NETWORK_RATE)
        batch = min(_MAX_PER_BATCH, max(_MIN_PER_BATCH, BATCH_CELLS // self.bias.shape[1]))
        for step in range(steps):
            rows = rng.integers(len(all_inputs), size=batch)
            inputs, targets = all_inputs[rows], all_targets[rows]
            hidden = np.maximum(self.hidden @ inputs, 0)
            errors = softmax(self.output @ hidden + self.bias) * targets.sum(axis=2, keepdims=True) - targets
            back = (self.output.T @ errors) * (hidden > 0)
            gradients = [back @ inputs.transpose(0, 2, 1), errors @ hidden.transpose(0, 2, 1), errors]
            adam.rate = hyperparameters.NETWORK_RATE * min(1, 2 * (1 - step / steps))
            adam.step([gradient.mean(axis=0) for gradient in gradients])
