"""A tower gives a text a probability for each shard. A model holds one for queries and one for documents."""

import importlib
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from mico_os.errors import FormatError
from mico_os.records import Json
from mico_os.text.analyzer import Analyzer, Word
from mico_os.text.counting import Array, CountedDocuments

# Saved name -> "module:class" in this package, imported only when a model uses it.
KINDS = {
    "dense": "dense_tower:DenseTower",
    "statistics": "statistics_tower:StatisticsTower",
    "random": "random_tower:RandomTower",
    "kl": "kl_tower:KLTower",
    "bert": "bert_tower:BertTower",
}

_MAX_GATHERED_CELLS = 4_000_000


class Tower:
    """All of a tower's state is `settings` (JSON) and `arrays`: that is what is saved, and given back to `__init__`."""

    kind: ClassVar[str]

    def __init__(self, settings: Json, arrays: Mapping[str, Array]) -> None:
        self.settings = settings
        self.arrays = dict(arrays)

    def query_probabilities(self, text: str, words: Sequence[Word]) -> Array | None:
        """One probability a shard, or None where the tower knows nothing of the query."""
        raise NotImplementedError

    def prior(self) -> Array | None:
        """The probabilities for a query of which nothing is known, if they are not even."""
        return None

    def many_query_probabilities(self, texts: Sequence[str], analyzer: Analyzer) -> list[Array | None]:
        return [self.query_probabilities(text, analyzer.words(text)) for text in texts]

    def query_matrix(self, texts: Sequence[str], analyzer: Analyzer, shards: int) -> tuple[Array, Array]:
        """(queries, shards) probabilities, with the prior for unknown queries; and which queries are routable."""
        found, prior = self.many_query_probabilities(texts, analyzer), self.prior()
        unknown = np.full(shards, 1 / shards) if prior is None else prior
        rows = [unknown if each is None else each for each in found]
        return np.array(rows).reshape(-1, shards), np.array([each is not None for each in found], bool)

    def document_logits(self, batch: CountedDocuments) -> Array:
        """(documents, shards)."""
        raise NotImplementedError


def restore_tower(kind: str, settings: Json, arrays: Mapping[str, Array]) -> Tower:
    if kind not in KINDS:
        raise FormatError(f"the model has a tower of the kind {kind!r}, which this release lacks; upgrade mico-os")
    module, name = KINDS[kind].split(":")
    tower: Tower = getattr(importlib.import_module(f"{__package__}.{module}"), name)(settings, arrays)
    return tower


def softmax(logits: Array) -> Array:
    # The floor keeps clear of subnormal numbers, which are slow.
    powers: Array = np.exp(np.maximum(logits - logits.max(axis=-1, keepdims=True), -40))
    powers /= powers.sum(axis=-1, keepdims=True)
    return powers


def sum_rows(table: Array, picks: Array, weights: Array, rows: Array, count: int) -> Array:
    """A sparse product without scipy: adds `weights[i] * table[picks[i]]` to row `rows[i]`. Rows must rise."""
    sums = np.zeros((count, table.shape[1]), np.float32)
    step = max(1, _MAX_GATHERED_CELLS // table.shape[1])
    for start in range(0, len(rows), step):
        part = slice(start, start + step)
        firsts = np.flatnonzero(np.diff(rows[part], prepend=-1))
        sums[rows[part][firsts]] += np.add.reduceat(table[picks[part]] * weights[part, None], firsts)
    return sums
