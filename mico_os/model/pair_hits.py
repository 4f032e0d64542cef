"""Where the top hits of single words and of likely word pairs are, and the router's inputs from that.

Statistics of single words cannot tell whether two words meet in one document, and those documents are the top hits.
"""

import functools
from typing import NamedTuple

import numpy as np

from mico_os.model.word_statistics import BEST, levels
from mico_os.text.counting import Array

PAIR_INPUTS = 6
HITS_PER_PAIR = 10  # a page. Keeping 20 routes no better
MAX_PAIRED_WORDS = 12  # of a query, the rarest. Pairs grow with their square
# The hits of a query's pairs are pooled, and so many of the best stand for its own. It is over a page, since one
# document can come from several pairs.
_LIKELY_HITS = 12
# A hit counts by a power of its score over the pool's best: one input favours the very best, and one many good ones.
_SHARP_POWER, _BROAD_POWER = 6, 2
_FLOORS = np.array([[0.02], [0.05], [0.2]], np.float32)  # under the logarithms of those two and of the likely hits
_SCORES = levels(BEST) / 4  # scaled, as all inputs are, to about 1


@functools.cache
def pairings(words: int) -> tuple[Array, Array, Array]:
    """The first and the second of every pair of so many words, and whether they differ."""
    first, second = np.triu_indices(words)
    return first, second, (first != second).astype(np.float32)


class PairHits(NamedTuple):
    """A pair's key is the sum of its words' keys, which may overflow. A single word is paired with itself."""

    pair_keys: Array  # sorted
    pair_shards: Array  # (pairs, HITS_PER_PAIR): the shards of the best documents that hold both words
    pair_scores: Array  # their scores, coded as a word's best score is. 0 where there are no more

    @classmethod
    def none(cls) -> "PairHits":
        """One entry with no hit, so that a look-up needs no special case."""
        return cls(np.zeros(1, np.int64), *np.zeros((2, 1, HITS_PER_PAIR), np.uint8))

    def inputs(self, words: Array, shards: int) -> Array:
        """(queries, PAIR_INPUTS, shards), from (queries, words) keys. No query may repeat a word."""
        count, (first, second, is_pair) = len(words), pairings(words.shape[1])
        keys = words.take(first, axis=1) + words.take(second, axis=1)
        places = self.pair_keys.searchsorted(keys)
        found = self.pair_keys.take(places, mode="clip") == keys
        scores = _SCORES.take(self.pair_scores.take(places, axis=0, mode="clip") * found[:, :, None])
        cells = self.pair_shards.take(places, axis=0, mode="clip") + np.arange(0, count * shards, shards)[:, None, None]
        cells, pool = cells.ravel(), np.sort(scores.reshape(count, -1))
        top = pool[:, -1, None, None] + np.float32(1e-9)
        least = np.maximum(pool[:, -min(_LIKELY_HITS, pool.shape[1]), None, None], 1e-9)
        relative = scores / top

        inputs = np.zeros((PAIR_INPUTS, count, shards), np.float32)
        flat = inputs.reshape(PAIR_INPUTS, -1)
        weights = relative**_SHARP_POWER, relative**_BROAD_POWER * is_pair[:, None], scores >= least
        for row, own in enumerate(weights):
            flat[row] = np.bincount(cells, own.ravel(), count * shards)
        flat[:3] = np.log(flat[:3] + _FLOORS) / 2
        np.maximum.at(flat[3], cells, scores.ravel())
        inputs[3] -= top[:, 0]
        # The last two are alike in all shards. They say how far the others can be trusted.
        inputs[4] = top[:, 0] / 2
        inputs[5] = found.dot(is_pair)[:, None] / max(len(first) - words.shape[1], 1)
        return inputs.transpose(1, 0, 2)
