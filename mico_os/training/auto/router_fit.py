"""Fits the router of `auto` to an assignment."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mico_os.model.pair_hits import PAIR_INPUTS, PairHits
from mico_os.model.statistics_tower import HEADS, PIECE_WEIGHT, StatisticsTower, pieces_of
from mico_os.model.towers import softmax
from mico_os.model.word_statistics import INPUTS
from mico_os.text.analyzer import term_key
from mico_os.text.counting import Array
from mico_os.training.auto import hyperparameters
from mico_os.training.auto.examples import HITS, LINKS, Examples
from mico_os.training.auto.network import BATCH_CELLS, EXAMPLE_CELLS, InputReader, Network, compact, cross_entropy
from mico_os.training.auto.training_set import TrainingSet
from mico_os.training.exhaustive_search import by_shard
from mico_os.training.matrices import Matrix, row_sums, scale_rows
from mico_os.training.placement.router_statistics import gather_statistics

_LEARNED_CELLS = 4_000_000  # words x shards: bounds how many words get weights of their own
_MIN_PER_BATCH, _MAX_PER_BATCH, _BATCHES_PER_PASS = 64, 1024, 40  # in fitting those weights
_ROUTED_CELLS = 16 * BATCH_CELLS


class Mix(NamedTuple):
    """How the two heads join. A sharper link head claims the first shard, and leaves the next to the top hits."""

    link_share: float
    sharpness: float

    def of(self, logits: Array) -> Array:
        hits, links = softmax(logits[:, HITS]), softmax(self.sharpness * logits[:, LINKS])
        mixed: Array = (1 - self.link_share) * hits + self.link_share * links
        return mixed


class RouterFit:
    """Each `fit` starts from the previous one's network. `tower` needs a fit with `pairs`."""

    def __init__(self, training_set: TrainingSet, *, pairs: bool = False) -> None:
        data, self._training_set = training_set.data, training_set
        self.data, self.shards, self.pieces, self.rng = data, data.shards, training_set.foreign, data.rng("router")
        self.network = Network.random(INPUTS + PAIR_INPUTS * pairs, HEADS, self.shards, self.rng)
        self._choose_learned(training_set.logged.counts)

    def _choose_learned(self, counts: Matrix) -> None:
        """The words that are frequent in `counts` get weights of their own."""
        keys = self.data.keys
        parts = sparse.csr_array(sparse.identity(len(keys), np.float32))
        if self.pieces:
            numbers: dict[str, int] = {}
            terms = list(self.data.vocabulary.numbers)[: len(keys)]
            own = [[numbers.setdefault(piece, len(numbers)) for piece in pieces_of(term)] for term in terms]
            starts = np.cumsum([0, *map(len, own)])
            values = np.full(starts[-1], PIECE_WEIGHT, np.float32), [at for each in own for at in each], starts
            parts = sparse.hstack([parts, sparse.csr_array(values, (len(keys), len(numbers)))], "csr")
            keys = np.concatenate([keys, np.array(list(map(term_key, numbers)), np.int64)])
        uses = parts.sign().T @ np.bincount(counts.indices, minlength=parts.shape[0])
        kept = np.argsort(-uses, kind="stable")[: min(np.count_nonzero(uses), _LEARNED_CELLS // self.shards)]
        kept = kept[np.argsort(keys[kept])]
        self._kept, self._parts, self._learned_keys = kept, parts[:, kept], keys[kept]
        self.learned = np.zeros((len(kept), HEADS * self.shards), np.float32)

    def fit(self, assignment: Array, steps: int, pairs: PairHits | None = None) -> None:
        data, training_set = self.data, self._training_set
        statistics = gather_statistics(data.counted, assignment, self.shards)
        self.assignment, self._tables = assignment, statistics._asdict() | (pairs._asdict() if pairs else {})
        self._inputs = InputReader(statistics, pairs, data.keys, training_set.gates, self.shards)
        self._fit_network(training_set.tuning, steps)
        self._fit_words(training_set.logged, training_set.held_out)

    def _targets(self, examples: Examples) -> Array:
        return np.stack([by_shard(each, self.assignment, self.shards).toarray() for each in examples.targets], axis=1)

    def _learned_inputs(self, counts: Matrix) -> Matrix:
        return scale_rows(counts, np.maximum(row_sums(counts), 1) ** -0.5) @ self._parts

    def _network_logits(self, counts: Matrix) -> Array:
        logits = np.zeros((counts.shape[0], HEADS, self.shards), np.float32)
        step = _ROUTED_CELLS // self.shards
        for start in range(0, len(logits), step):
            logits[start : start + step] = self.network.logits(self._inputs(counts[start : start + step]))
        return logits

    def logits(self, counts: Matrix) -> Array:
        """(queries, heads, shards)."""
        logits = self._network_logits(counts)
        logits += (self._learned_inputs(counts) @ self.learned).reshape(logits.shape)
        return logits

    def _fit_network(self, examples: Examples, steps: int) -> None:
        examples = examples.take(self.rng.permutation(examples.counts.shape[0])[: EXAMPLE_CELLS // self.shards])
        if not examples.size:
            return
        steps = min(steps, max(steps // 10, steps * len(self.assignment) // hyperparameters.DOCUMENTS_FOR_ALL_STEPS))
        self.network.fit(self._inputs(examples.counts), self._targets(examples), steps, self.rng)

    def _fit_words(self, examples: Examples, held_out: Examples) -> None:
        """Fit the weights of single words, by Adagrad, to correct the network's logits.

        Each head keeps the pass and the scale that are best on `held_out`.
        """
        all_targets = [by_shard(each, self.assignment, self.shards) for each in examples.targets]
        inputs, base = self._learned_inputs(examples.counts), self._network_logits(examples.counts)
        held_inputs, held_base = self._learned_inputs(held_out.counts), self._network_logits(held_out.counts)
        held_targets = self._targets(held_out)
        weights, squares = (
            np.zeros_like(self.learned),
            np.full((len(self.learned), HEADS, 1), hyperparameters.WORD_DAMPING, np.float32),
        )
        self.learned = np.zeros_like(weights)
        best = cross_entropy(held_base, held_targets)
        step = min(_MAX_PER_BATCH, max(_MIN_PER_BATCH, len(base) // _BATCHES_PER_PASS))
        affordable = max(hyperparameters.EXAMPLES_FOR_ALL_PASSES // max(examples.size, 1), 1)
        for _ in range(min(affordable, hyperparameters.MAX_PASSES)):
            order = self.rng.permutation(len(base))
            for start in range(0, len(order), step):
                rows = order[start : start + step]
                batch, columns = compact(inputs[rows])
                targets, own = np.stack([each[rows].toarray() for each in all_targets], axis=1), weights[columns]
                logits = base[rows] + (batch @ own).reshape(targets.shape)
                errors = softmax(logits) * targets.sum(axis=2, keepdims=True) - targets
                gradient = (batch.T @ errors.reshape(len(rows), -1)).reshape(-1, HEADS, self.shards)
                squares[columns] += np.einsum("whs,whs->wh", gradient, gradient)[:, :, None]
                gradient *= hyperparameters.WORD_RATE / np.sqrt(squares[columns])
                weights[columns] = own - gradient.reshape(own.shape)
            added, before = (held_inputs @ weights).reshape(held_base.shape), best.copy()
            for scale in hyperparameters.WORD_SCALES:
                losses = cross_entropy(held_base + scale * added, held_targets)
                for head in np.flatnonzero(losses < best):
                    part = slice(head * self.shards, (head + 1) * self.shards)
                    best[head], self.learned[:, part] = losses[head], scale * weights[:, part]
            if (best > (1 - hyperparameters.MIN_PASS_GAIN) * before - 1e-9).all():
                break

    def tower(self, mix: Mix) -> StatisticsTower:
        scales = np.array([[1], [mix.sharpness]], np.float32)
        gates = np.append(self._training_set.gates, 1)[np.minimum(self._kept, len(self.data.keys))]
        used = (np.abs(self.learned).max(axis=1, initial=0) > 0) | (gates != 1)
        arrays = self._tables | {
            "hidden": self.network.hidden.copy(),
            "output": self.network.output * scales,
            "bias": self.network.bias * scales,
            "mix": np.array([1 - mix.link_share, mix.link_share], np.float32),
            "gates": gates[used].astype(np.float16),
            "learned_keys": self._learned_keys[used],
            "learned": (self.learned[used].reshape(-1, HEADS, self.shards) * scales).astype(np.float16),
        }
        return StatisticsTower({"pieces": self.pieces, "sharpness": hyperparameters.DOCUMENT_SHARPNESS}, arrays)
