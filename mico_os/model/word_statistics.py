"""How each word is spread over the shards, and the features that a router reads from that.

Each statistic is one byte on a logarithmic scale. A feature is then a look-up by that byte, times a factor for the
word, so that routing a word for the first time takes only a few array operations.
"""

import functools
from typing import NamedTuple, TypeVar

import numpy as np

from mico_os.text.counting import Array, expand_ranges
from mico_os.text.sorted_keys import SortedKeys

# A word's mass in a shard is the sum of a power of its BM25 scores there.
# Its peak mass takes a higher power, so that only the top hits count.
MASS_POWER, PEAK_POWER = 3, 8
FEATURES, INPUTS = 13, 24  # for each shard: a word's features, and what `network_inputs` makes of a query's
_LOGGED = 3  # the first features are mixtures over a query's words, and are read as logarithms

# A word's statistics in one shard: the documents that hold it; those that hold it in the lead field (a title or a
# name); the shard's share of its mass; its best score; the root of its peak mass.
COUNT, LEAD, SHARE, BEST, PEAK = range(5)
# Each statistic's scale: the codes that a doubling takes, and the code that stands for 1. Code 0 stands for 0.
_STEPS_PER_OCTAVE = np.array([12, 12, 12, 24, 24])
_CODES_OF_ONE = np.array([1, 1, 255, 128, 128])
_LEVELS: Array = (2 ** ((np.arange(256) - _CODES_OF_ONE[:, None]) / _STEPS_PER_OCTAVE[:, None])).astype(np.float32)
_LEVELS[:, 0] = 0
# The statistic that each feature is looked up by. The last two features read none.
_SOURCES = np.array([PEAK, SHARE, LEAD, LEAD, LEAD, BEST, BEST, SHARE, SHARE, COUNT, COUNT])
_OFFSETS = 256 * np.arange(len(_SOURCES))

_Number = TypeVar("_Number", float, Array)


def levels(statistic: int) -> Array:
    """The value that each code stands for."""
    values: Array = _LEVELS[statistic]
    return values


def encode(statistic: int, values: Array) -> Array:
    codes = np.log2(np.maximum(values, 1e-30)) * np.float32(_STEPS_PER_OCTAVE[statistic])
    return np.where(values > 0, np.clip(np.rint(codes) + int(_CODES_OF_ONE[statistic]), 1, 255), 0).astype(np.uint8)


@functools.cache
def _curves(shards: int) -> Array:
    """For each feature in the order of `_SOURCES`, its value at each code."""
    count, lead, share, best, peak = _LEVELS
    logged = [(peak / 4) ** PEAK_POWER, share, lead]
    scores = [np.sqrt(lead), np.log1p(np.sqrt(lead)) / 2, best / 4, best**2 / 32]
    spread = [share, np.log1p(share * shards), np.log1p(count) / 4, np.sign(count) / 2]
    return np.concatenate(logged + scores + spread).astype(np.float32)


def _factors(idf: _Number, lead: _Number, gate: _Number, one: _Number) -> list[_Number]:
    """What each feature of a word is multiplied by. The last two features are this factor alone, in every shard.

    `gate` is how often a query's linked documents hold the word in their lead field, over the rate for all words.
    """
    gated, fourth, scaled = gate / (lead + 0.3), (idf / 8) ** 4, idf / 20
    return [one, fourth, gated, gate / (lead + 0.3) ** 0.5, one, one, one, one, scaled, one, one, one / 4, scaled]


class WordStatistics(NamedTuple):
    """Word i of the sorted `keys` has the entries `starts[i]:starts[i + 1]`, one for each shard that holds it."""

    keys: Array
    starts: Array
    entry_shards: Array
    entry_codes: Array  # (entries, statistics)
    word_values: Array  # idf, documents, mass, lead count
    field_idf: Array  # (words, fields), times the field's weight
    mean_lengths: Array

    def decode(self, statistic: int, entries: Array | slice) -> Array:
        values: Array = levels(statistic)[self.entry_codes[entries, statistic]]
        return values

    def _entries(self, words: Array) -> tuple[Array, Array]:
        sizes = self.starts[words + 1] - self.starts[words]
        return np.repeat(np.arange(len(words)), sizes), expand_ranges(self.starts[words], sizes)

    def shares(self, words: Array, shards: int) -> Array:
        """(words, shards): each shard's share of the word's mass."""
        rows, entries = self._entries(words)
        shares = np.zeros((len(words), shards), np.float32)
        shares[rows, self.entry_shards[entries]] = self.decode(SHARE, entries)
        return shares

    def features(self, words: Array, gates: Array, shards: int) -> Array:
        """(words, FEATURES, shards). A query's features are the sum of its words'."""
        rows, entries = self._entries(words)
        features = np.zeros((len(words), FEATURES, shards), np.float32)
        codes = self.entry_codes[entries].take(_SOURCES, axis=1)
        features[rows, : len(_SOURCES), self.entry_shards[entries]] = _curves(shards).take(codes + _OFFSETS)
        features[:, len(_SOURCES) :] = 1
        idf, _, _, lead = self.word_values[words].T
        features *= np.stack(_factors(idf, lead, gates, np.ones_like(idf)), axis=1)[:, :, None]
        return features


class WordReader:
    """`WordStatistics.features` for one word at a time, in numpy's cheapest calls: flat takes and puts."""

    def __init__(self, statistics: WordStatistics, shards: int) -> None:
        self.find = SortedKeys(statistics.keys).find
        self._shards, self._entry_shards = shards, statistics.entry_shards
        self._starts, self._values = statistics.starts.data, statistics.word_values.data
        width = statistics.entry_codes.shape[1]
        self._entries = np.ascontiguousarray(statistics.entry_codes).view(f"V{width}").ravel()
        sources = np.resize(_SOURCES, FEATURES)  # the curves of the last features are 1 at any code
        self._cells = (sources[:, None] + width * np.arange(shards)).ravel()
        self._offsets = np.repeat(256 * np.arange(FEATURES), shards)
        self._curves = np.append(_curves(shards), np.ones(256 * (FEATURES - len(_SOURCES)), np.float32))

    def idf(self, key: int) -> float:
        """0 for an unknown word."""
        return self._values[word, 0] if (word := self.find(key)) >= 0 else 0.0

    def write_features(self, word: int, gate: float, out: Array) -> None:
        """`out` is flat, and takes FEATURES rows of a value for each shard."""
        entries = slice(self._starts[word], self._starts[word + 1])
        by_shard = np.zeros(self._shards, self._entries.dtype)
        by_shard.put(self._entry_shards[entries], self._entries[entries])
        places = by_shard.view(np.uint8).take(self._cells).astype(np.intp) + self._offsets
        factors = np.array(_factors(self._values[word, 0], self._values[word, 3], gate, 1.0), np.float32)
        np.multiply(self._curves.take(places), factors.repeat(self._shards), out)


def network_inputs(sums: Array) -> Array:
    """From summed features (..., FEATURES, shards): each one's gap to its best shard, that best value, and a 1."""
    inputs = np.empty((*sums.shape[:-2], INPUTS, sums.shape[-1]), np.float32)
    best = np.maximum.reduce(sums, axis=-1, keepdims=True, initial=1e-20)
    np.subtract(sums, best, out=inputs[..., :FEATURES, :])
    np.log(sums[..., :_LOGGED, :] / best[..., :_LOGGED, :] + 0.002, out=inputs[..., :_LOGGED, :])
    best[..., _LOGGED - 1, :] = 1
    inputs[..., FEATURES:, :] = best[..., _LOGGED - 1 :, :]
    return inputs


def pull(scores: Array, documents: Array, total_mass: Array) -> Array:
    """How strongly each word of a document draws it to the shards where that word's mass is.

    The words that a search is likeliest to find the document by count most.
    """
    mass = scores * scores * scores
    strength: Array = documents * mass * mass / (total_mass + mass)
    return strength.astype(np.float32, copy=False)
