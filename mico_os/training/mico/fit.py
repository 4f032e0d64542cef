"""MICO and MICO-q with TF-IDF towers.

They differ from the paper in three ways, each against collapse: shard sizes are estimated on documents drawn from the
whole corpus, that estimate takes several steps a batch, and the rate warms up.
"""

import importlib
import logging
from typing import NamedTuple

import numpy as np

from mico_os.model.dense_tower import DenseTower
from mico_os.text.counting import Array
from mico_os.training.adam import Adam, product
from mico_os.training.matrices import Matrix, row_sums
from mico_os.training.mico.objective import Prior, mico_objective
from mico_os.training.sampled_queries import draw_columns
from mico_os.training.settings import Settings
from mico_os.training.training_data import Learned, Queries, TrainingData, tf_idf

logger = logging.getLogger(__name__)

_CORPUS_BATCH = 1024  # documents drawn uniformly in each step, to estimate the shard sizes
_PRIOR_STEPS = 4  # steps of that estimate, the prior g, for each step of the towers
_CHECK_EVERY, _PATIENCE, _MAX_STEPS = 100, 8, 6000  # patience is in checks without a gain
_VALIDATION_PAIRS = 8000
# At the full rate from the first step, the towers outrun the prior and put every document in one shard.
_WARM_UP, _DECAY_FROM = 200, 1000


class Recipe(NamedTuple):
    beta: float
    gamma: float | None
    clip: float


MICO, MICO_Q = Recipe(10, None, 10), Recipe(3, 3, 1)


class Network:
    def __init__(self, data: TrainingData, terms: Array, hidden: int, rng: np.random.Generator) -> None:
        self.terms, self.keys, self.idf = terms, data.keys[terms], data.idf[terms]
        self.parameters = [
            rng.normal(0, 0.1, (len(terms), hidden)).astype(np.float32),
            np.zeros(hidden, np.float32),
            rng.normal(0, 0.3, (hidden, data.shards)).astype(np.float32),
            np.zeros(data.shards, np.float32),
        ]

    def inputs(self, counts: Matrix) -> Matrix:
        return tf_idf(counts[:, self.terms], self.idf)

    def forward(self, inputs: Matrix) -> tuple[Array, Array]:
        weights, bias, output, output_bias = self.parameters
        hidden = np.tanh(inputs @ weights + bias)
        return product(hidden, output) + output_bias, hidden

    def gradients(self, inputs: Matrix, hidden: Array, errors: Array) -> list[Array]:
        back = product(errors, self.parameters[2].T) * (1 - hidden * hidden)
        return [inputs.T @ back, back.sum(axis=0), product(hidden.T, errors), errors.sum(axis=0)]

    def tower(self) -> DenseTower:
        weights, bias, output, output_bias = self.parameters
        return DenseTower.build(self.keys, self.idf, weights, bias, output=output, output_bias=output_bias)


def _frequent(frequencies: Array, size: int) -> Array:
    return np.sort(np.argsort(-frequencies, kind="stable")[: min(size, int(np.count_nonzero(frequencies)))])


def _networks(data: TrainingData, queries: Queries, settings: Settings) -> tuple[Network, Network]:
    rng, size, hidden = data.rng("towers"), settings.vocabulary_size or 20_000, settings.hidden or 20
    in_queries = np.bincount(queries.counts.indices, minlength=len(data.keys))
    if settings.separate_vocabularies:
        query_terms, document_terms = _frequent(in_queries, size), _frequent(data.frequencies, size)
    else:
        terms = _frequent(in_queries + data.frequencies, size)
        if settings.shared_tower:
            return (shared := Network(data, terms, hidden, rng)), shared
        # A word that a tower never meets would keep its random weights.
        query_terms, document_terms = terms[in_queries[terms] > 0], terms[data.frequencies[terms] > 0]
    return Network(data, query_terms, hidden, rng), Network(data, document_terms, hidden, rng)


class _Pairs:
    """Draws pairs in proportion to their weight in the log."""

    def __init__(self, queries: Queries, rng: np.random.Generator) -> None:
        self.links, self.rng = queries.links, rng
        self._totals = np.cumsum(row_sums(self.links), dtype=np.float64)

    def rows(self, count: int) -> Array:
        rows: Array = self._totals.searchsorted(self.rng.random(count) * self._totals[-1])
        return rows

    def documents(self, rows: Array) -> Array:
        return draw_columns(self.links[rows], np.arange(len(rows)), self.rng)


def co_train(data: TrainingData, recipe: Recipe, settings: Settings) -> tuple[Array, DenseTower, DenseTower]:
    """Each document's logits, the query tower and the document tower, from the step that validated best."""
    (fitted, held_out), rng = data.pairs, data.rng("batches")
    router, placer = _networks(data, fitted, settings)
    queries, documents = router.inputs(fitted.counts), placer.inputs(data.counts)
    if not fitted.texts:
        return placer.forward(documents)[0], router.tower(), placer.tower()
    pairs, held_pairs = _Pairs(fitted, rng), _Pairs(held_out, rng)
    rows = held_pairs.rows(_VALIDATION_PAIRS)
    held_queries, held_documents = router.inputs(held_out.counts)[rows], documents[held_pairs.documents(rows)]
    parameters = placer.parameters + ([] if router is placer else router.parameters)
    rate = settings.learning_rate or 0.03
    adam, prior = Adam(parameters, rate), Prior(data.shards)
    beta = recipe.beta if settings.beta is None else settings.beta
    gamma = recipe.gamma if settings.gamma is None or recipe.gamma is None else settings.gamma
    size, steps = settings.batch_size or 256, settings.steps or _MAX_STEPS
    best, best_step, kept = -np.inf, 0, parameters
    for step in range(1, steps + 1):
        rows = pairs.rows(size)
        drawn = [pairs.documents(rows), rng.integers(len(data.documents), size=_CORPUS_BATCH)]
        inputs = queries[rows], documents[np.concatenate([*drawn, pairs.documents(rows)] if gamma else drawn)]
        (query_logits, query_hidden), (logits, hidden) = router.forward(inputs[0]), placer.forward(inputs[1])
        linked, corpus, siblings = np.split(logits, [size, size + _CORPUS_BATCH])
        prior.fit(corpus, _PRIOR_STEPS)
        found = mico_objective(
            query_logits,
            linked,
            corpus,
            prior.logits,
            beta=beta,
            gamma=gamma or 0,
            siblings=siblings if gamma else None,
        )
        errors = np.vstack([each for each in (found.documents, found.corpus, found.siblings) if each is not None])
        ours, theirs = (
            placer.gradients(inputs[1], hidden, errors),
            router.gradients(inputs[0], query_hidden, found.queries),
        )
        gradients = (
            [one + other for one, other in zip(ours, theirs, strict=True)] if router is placer else ours + theirs
        )
        norm = float(sum(np.einsum("i,i", each.ravel(), each.ravel()) for each in gradients)) ** 0.5
        adam.rate = rate * min(1, step / _WARM_UP, _DECAY_FROM / step)
        adam.step([each * (recipe.clip / norm) for each in gradients] if norm > recipe.clip else gradients)
        if step % _CHECK_EVERY == 0 or step == steps:
            merit = _validation_score(router.forward(held_queries)[0], placer.forward(held_documents)[0], corpus)
            if step % (5 * _CHECK_EVERY) == 0:
                logger.info("MICO step %d: loss %.3f, validation %.3f", step, found.loss, merit)
            if merit > best:
                best, best_step, kept = merit, step, [each.copy() for each in parameters]
            elif step - best_step >= _PATIENCE * _CHECK_EVERY:
                logger.info("stopping early: validation was best at step %d", best_step)
                break
    for parameter, value in zip(parameters, kept, strict=True):
        parameter[...] = value
    tower = placer.tower()
    return placer.forward(documents)[0], tower if router is placer else router.tower(), tower


def _validation_score(queries: Array, documents: Array, corpus: Array) -> float:
    """How often a query's first shard holds its document, less the share of the corpus that such a shard holds."""
    first = queries.argmax(axis=1)
    shares = np.bincount(corpus.argmax(axis=1), minlength=queries.shape[1]) / len(corpus)
    return float((first == documents.argmax(axis=1)).mean() - shares[first].mean())


def _fit(data: TrainingData, recipe: Recipe) -> Learned:
    if data.settings.encoder is not None:
        bert = importlib.import_module("mico_os.training.bert.fit")
        learned: Learned = bert.fit_bert(data, recipe is MICO_Q)
        return learned
    logits, router, document_tower = co_train(data, recipe, data.settings)
    return Learned(logits.argmax(axis=1), router, document_tower)


def fit(data: TrainingData) -> Learned:
    return _fit(data, MICO)


def fit_q(data: TrainingData) -> Learned:
    return _fit(data, MICO_Q)
