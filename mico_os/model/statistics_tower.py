"""The tower of `auto`, for queries and for documents.

A small network reads the statistics of a query's words in each shard, and where the top hits of its word pairs are. It
has two heads: where the exhaustive top hits are, and where the log's documents are. Each adds weights learned for
single words, and the two are mixed.
"""

import functools
from collections.abc import Mapping, Sequence

import numpy as np

from mico_os.model.bm25 import merge_fields, saturation
from mico_os.model.pair_hits import MAX_PAIRED_WORDS, PAIR_INPUTS, PairHits
from mico_os.model.towers import Tower, softmax, sum_rows
from mico_os.model.word_statistics import FEATURES, WordReader, WordStatistics, network_inputs, pull
from mico_os.records import Json
from mico_os.text.analyzer import Word, term_key
from mico_os.text.counting import Array, CountedDocuments
from mico_os.text.sorted_keys import SortedKeys, find_keys

HEADS = 2
PIECE_WEIGHT = 0.3  # what each of `pieces_of` a word counts for, where the word itself counts 1
_CACHE_BYTES = 48 << 20
_LONGEST_SPLIT_TERM = 40


def pieces_of(term: str) -> list[str]:
    """Runs of 4 and 5 characters, which a word shares with its compounds, cognates and typos.

    Each starts with a space, which no term holds, so that pieces and terms can share one table.
    """
    marked = f"<{term[:_LONGEST_SPLIT_TERM]}>"
    return [f" {marked[at : at + size]}" for size in (4, 5) for at in range(len(marked) - size + 1)]


class StatisticsTower(Tower):
    kind = "statistics"

    def __init__(self, settings: Json, arrays: Mapping[str, Array]) -> None:
        if "pair_keys" not in arrays:  # format 1 knew no pairs, so its network gives their inputs no weight
            hidden = np.pad(arrays["hidden"], ((0, 0), (0, PAIR_INPUTS)))
            arrays = {**arrays, **PairHits.none()._asdict(), "hidden": hidden}
        super().__init__(settings, arrays)
        self.pairs = PairHits(*(arrays[name] for name in PairHits._fields))
        self.statistics = WordStatistics(*(arrays[name] for name in WordStatistics._fields))
        self._hidden, self._output, self._bias, self._mix = (
            np.array(arrays[name]) for name in ("hidden", "output", "bias", "mix")
        )
        self.shards: int = self._bias.shape[1]
        self._reader, self._learned_keys = WordReader(self.statistics, self.shards), SortedKeys(arrays["learned_keys"])
        word_bytes = 4 * (FEATURES + HEADS) * self.shards + 400
        self._cached_word = functools.lru_cache(_CACHE_BYTES // word_bytes)(self._word)

    def with_statistics(self, statistics: WordStatistics, pairs: PairHits) -> "StatisticsTower":
        return StatisticsTower(self.settings, self.arrays | statistics._asdict() | pairs._asdict())

    def _word(self, key: int, term: str) -> Array | None:
        """(FEATURES + HEADS, shards): the word's features, then its learned weights. None for an unknown word."""
        rows = np.zeros((FEATURES + HEADS, self.shards), np.float32)
        known, gate, learned = False, 1.0, self.arrays["learned_keys"]
        if (at := self._learned_keys.find(key)) >= 0:
            rows[FEATURES:], known, gate = self.arrays["learned"][at], True, self.arrays["gates"].item(at)
        if (at := self._reader.find(key)) >= 0:
            self._reader.write_features(at, gate, rows[:FEATURES].ravel())
            known = True
        if self.settings["pieces"]:
            places = find_keys(learned, np.array([term_key(piece) for piece in pieces_of(term)], np.int64))
            places = places[places >= 0]
            rows[FEATURES:] += PIECE_WEIGHT * self.arrays["learned"][places].sum(axis=0, dtype=np.float32)
            known = known or len(places) > 0
        return rows if known else None

    def query_probabilities(self, text: str, words: Sequence[Word]) -> Array | None:
        sums = None
        for word in words:
            if (rows := self._cached_word(word.key, word.term)) is not None:
                sums = rows if sums is None else sums + rows
        if sums is None:
            return None
        inputs = np.concatenate([network_inputs(sums[:FEATURES]), self._pair_inputs(words)])
        logits = self._output.dot(np.maximum(self._hidden.dot(inputs), 0))
        logits += sums[FEATURES:] * len(words) ** -0.5
        logits += self._bias
        logits -= np.maximum.reduce(logits, axis=1, keepdims=True)
        powers = np.exp(logits)
        probabilities: Array = (self._mix / np.add.reduce(powers, axis=1)).dot(powers)
        return probabilities

    def _pair_inputs(self, words: Sequence[Word]) -> Array:
        keys = list({word.key for word in words})
        if len(keys) > MAX_PAIRED_WORDS:
            keys = sorted(keys, key=lambda key: (-self._reader.idf(key), key))[:MAX_PAIRED_WORDS]
        inputs: Array = self.pairs.inputs(np.array([keys], np.int64), self.shards)[0]
        return inputs

    def prior(self) -> Array:
        probabilities: Array = self._mix.dot(softmax(self._bias))
        return probabilities

    def document_logits(self, batch: CountedDocuments) -> Array:
        table = self.statistics
        terms = np.unique(np.concatenate([field.terms for field in batch.fields]))
        words = find_keys(table.keys, batch.keys(terms))
        terms, words = terms[words >= 0], words[words >= 0]
        if not len(words):
            return np.zeros((len(batch.documents), self.shards), np.float32)
        field_scores = [
            saturation(field, table.mean_lengths[at]) * table.field_idf[words[find_keys(terms, field.terms)], at]
            for at, field in enumerate(batch.fields)
        ]
        rows, entry_terms, scores = merge_fields(batch.fields, field_scores)
        picks = find_keys(terms, entry_terms)
        rows, scores, picks = rows[picks >= 0], scores[picks >= 0], picks[picks >= 0]
        _, documents, total_mass, _ = table.word_values[words].T
        weights = pull(scores, documents[picks], total_mass[picks])
        weights *= self.settings["sharpness"] / np.maximum(np.bincount(rows, weights), 1e-20)[rows]
        return sum_rows(table.shares(words, self.shards), picks, weights, rows, len(batch.documents))
