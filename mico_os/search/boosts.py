"""The factors that turn a shard's own BM25 weights into the corpus's."""

import functools
from collections.abc import Sequence
from math import log
from typing import NamedTuple

from mico_os.engines.protocol import K1, Schema
from mico_os.indexing.word_changes import is_unsure
from mico_os.text.statistics import FieldStatistics

_CACHED_FREQUENCIES = 400_000


class Spread(NamedTuple):
    """A term in one field."""

    key: int
    by_shard: dict[int, int]  # the documents that hold it
    documents: int
    idf: float


def idf(documents: int, holders: int) -> float:
    return log(1 + (documents - holders + 0.5) / (holders + 0.5))


class FieldBoosts:
    def __init__(self, statistics: FieldStatistics, scales: Sequence[float]) -> None:
        self._statistics = statistics
        # A shard that lacks a word or a field can only match through a live write: count that one document.
        self._documents = [max(count, 1) for count in statistics.documents.tolist()]
        self._corpus = max(int(statistics.documents.sum()), 1)
        self._scales = scales
        self._diluting: dict[int, dict[int, int]] = {}  # by term key and shard
        self.unsure_words: set[int] = set()
        self.spread = functools.lru_cache(_CACHED_FREQUENCIES // len(scales))(self._spread)

    def _spread(self, key: int) -> Spread:
        shards, frequencies = self._statistics.lookup(key)
        by_shard = dict(zip(shards.tolist(), frequencies.tolist(), strict=True))
        documents = sum(by_shard.values())
        return Spread(key, by_shard, documents, idf(self._corpus, max(documents, 1)))

    def dilute(self, key: int, shard: int, documents: int) -> None:
        """Count written documents that lack a word which most of their shard holds."""
        counts = self._diluting.setdefault(key, {})
        counts[shard] = counts.get(shard, 0) + documents
        if is_unsure(counts[shard], self._documents[shard] - self.spread(key).by_shard[shard]):
            self.unsure_words.add(key)

    def _local_idf(self, spread: Spread, shard: int) -> float:
        documents = self._documents[shard]
        if spread.key in self._diluting:
            documents += self._diluting[spread.key].get(shard, 0)
        return idf(documents, spread.by_shard.get(shard, 1))

    def word(self, spread: Spread, shard: int) -> float:
        return self._scales[shard] * spread.idf / self._local_idf(spread, shard)

    def phrase(self, spreads: Sequence[Spread], shard: int) -> float:
        local = sum(self._local_idf(spread, shard) for spread in spreads)
        return self._scales[shard] * sum(spread.idf for spread in spreads) / local


def field_boosts(schema: Schema, statistics: Sequence[FieldStatistics], scales_by_k1: bool) -> dict[str, FieldBoosts]:
    boosts = {}
    for number, (field, counted) in enumerate(zip(schema.text_fields, statistics, strict=True)):
        shards = range(len(counted.documents))
        scales = [(K1 + 1) / (schema.similarity(number, shard)[0] + 1) if scales_by_k1 else 1.0 for shard in shards]
        boosts[field.name] = FieldBoosts(counted, scales)
    return boosts
