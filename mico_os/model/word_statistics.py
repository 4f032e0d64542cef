"""How each word is spread over the shards, and the features that a router reads from that."""

from typing import NamedTuple

import numpy as np

from mico_os.text.counting import Array, expand_ranges

# A word's mass in a shard is the sum of a power of its BM25 scores there. The high power counts the top hits alone.
MASS_POWER, PEAK_POWER = 3, 8
FEATURES = 13
_LOGGED = 3  # the first features are mixtures over a query's words, and are read as logarithms
GATED = slice(2, 4)  # these count in proportion to how often the log's links match on the word


class WordStatistics(NamedTuple):
    """Word i of the sorted `keys` has the entries `starts[i]:starts[i + 1]`, one for each shard that holds it."""

    keys: Array
    starts: Array
    entry_shards: Array
    entry_values: Array  # log(1 + documents), best score, roots of the mass and peak mass, root of the lead count
    word_values: Array  # idf, documents, mass, lead count: the documents that hold it in the shortest field
    field_idf: Array  # (words, fields), times the field's weight
    mean_lengths: Array

    def _entries(self, words: Array) -> tuple[Array, Array]:
        sizes = self.starts[words + 1] - self.starts[words]
        return np.repeat(np.arange(len(words)), sizes), expand_ranges(self.starts[words], sizes)

    def masses(self, words: Array, shards: int) -> Array:
        """(words, shards)."""
        rows, entries = self._entries(words)
        masses = np.zeros((len(words), shards), np.float32)
        masses[rows, self.entry_shards[entries]] = self.entry_values[entries, 2].astype(np.float32) ** MASS_POWER
        return masses

    def features(self, words: Array, shards: int) -> Array:
        """(words, FEATURES, shards). A query's features are the sum of its words'."""
        rows, entries = self._entries(words)
        features = np.zeros((len(words), FEATURES, shards), np.float32)
        values = _entry_features(self.entry_values[entries], self.word_values[words[rows]].T, shards)
        features[rows, :-2, self.entry_shards[entries]] = values.T
        features[:, -2] = 0.25
        features[:, -1] = self.word_values[words, :1] / 20
        return features

    def word_features(self, word: int, shards: int) -> Array:
        """`features` of one word, with less overhead."""
        entries = slice(self.starts[word], self.starts[word + 1])
        totals = self.word_values[word].tolist()
        features = np.zeros((FEATURES, shards), np.float32)
        features[:-2, self.entry_shards[entries]] = _entry_features(self.entry_values[entries], totals, shards)
        features[-2] = 0.25
        features[-1] = totals[0] / 20
        return features


def _entry_features(values: Array, totals: Array | list[float], shards: int) -> Array:
    log_count, best, mass, peak, lead = values.T.astype(np.float32)
    idf, documents, total_mass, total_lead = totals
    share = mass**MASS_POWER / total_mass
    lead_share = lead * lead / (total_lead + 0.3)
    best = best / 4
    return np.array(
        [
            (peak / 4) ** PEAK_POWER,
            share * (idf / 8) ** 4,
            lead_share,
            np.sqrt(lead_share),
            np.log1p(lead) / 2,
            best,
            best * best / 2,
            share,
            np.log1p(np.expm1(log_count) * (shards / documents)) * (idf / 20),
            log_count / 4,
            np.minimum(log_count, 0.5),
        ],
        np.float32,
    )


def network_inputs(sums: Array) -> Array:
    """From summed features (..., FEATURES, shards): each one's gap to its best shard, that best value, and a 1."""
    inputs = np.empty((*sums.shape[:-2], 2 * FEATURES + 1, sums.shape[-1]), np.float32)
    best = np.maximum.reduce(sums, axis=-1, keepdims=True)
    np.subtract(sums, best, out=inputs[..., :FEATURES, :])
    scale = best[..., :_LOGGED, :] + 1e-20
    np.log(sums[..., :_LOGGED, :] / scale + 0.002, out=inputs[..., :_LOGGED, :])
    best[..., :_LOGGED, :] = np.log1p(scale) / 4
    inputs[..., FEATURES:-1, :] = best
    inputs[..., -1, :] = 1
    return inputs


def pull(scores: Array, documents: Array, total_mass: Array) -> Array:
    """How strongly a word draws a document to the word's own shards: its demand, times the document's part in it."""
    mass = scores**MASS_POWER
    strength: Array = np.sqrt(documents) * mass / (total_mass + mass)
    return strength.astype(np.float32)
