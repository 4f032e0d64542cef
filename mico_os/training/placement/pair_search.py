"""Finds the top hits of up to a million words and word pairs, in one pass over a corpus."""

from collections.abc import Iterator

import numpy as np

from mico_os.model.pair_hits import HITS_PER_PAIR, PairHits, pairings
from mico_os.model.word_statistics import BEST, encode
from mico_os.running.progress import Progress
from mico_os.text.counting import Array
from mico_os.text.sorted_keys import find_keys
from mico_os.training.counted_corpus import CountedCorpus
from mico_os.training.matrices import Matrix, row_numbers

_WORDS_PER_DOCUMENT = 24  # that are paired, by their score. With 16, routing takes 1% more shards
_PAIRS_AT_ONCE, _HITS_AT_ONCE = 500_000, 4_000_000

# A hit is packed into one integer (pair, reversed score, document), so that a plain sort ranks the hits of all pairs.
_SCORE_BITS, _DOCUMENT_BITS = 13, 30
_TOP_CODE, _PAIR_SHIFT = (1 << _SCORE_BITS) - 1, _SCORE_BITS + _DOCUMENT_BITS
_MAX_KEYS, _MAX_NEW_WORDS = 1 << 63 - _PAIR_SHIFT, 250_000
# The *sieve* drops most candidates early. By a key's low bits, it holds the score that a hit must reach, in quarters.
_SIEVE_SIZE, _SIEVE_STEPS, _NO_PAIR = 1 << 23, 4, 255


def with_new_words(keys: Array, counted: CountedCorpus) -> Array:
    """The keys, and those of the commonest words that they lack. The router would overlook a word with no entry."""
    room = min(_MAX_NEW_WORDS, _MAX_KEYS - len(keys))
    words, frequencies = np.zeros(0, np.int64), np.zeros(0, np.int64)
    for terms in counted.term_slices():
        own = 2 * counted.vocabulary.keys(np.arange(terms.start, terms.stop))
        is_new = find_keys(keys, own) < 0
        words = np.append(words, own[is_new])
        frequencies = np.append(frequencies, counted.frequencies()[:, terms].sum(axis=0)[is_new])
        kept = np.lexsort((words, -frequencies))[:room]
        kept = kept[frequencies[kept] > 0]
        words, frequencies = words[kept], frequencies[kept]
    return np.union1d(keys, words)


def search_pairs(counted: CountedCorpus, keys: Array, assignment: Array, shards: int) -> PairHits:
    """Of documents with the same score, the earlier are kept."""
    # Scores are relative to the heaviest field, as in the statistics of words.
    unit, slots = max(field.weight for field in counted.text_fields), keys % _SIEVE_SIZE
    sieve = np.full(_SIEVE_SIZE, _NO_PAIR, np.uint8)
    sieve[slots] = 0

    def hits_of(batch: int) -> Array:
        found, scores = [np.zeros(0, np.int64)], counted.scores_of(batch) / unit
        for rows, met, summed in _candidates(scores, counted.vocabulary.keys(scores.indices), sieve):
            order = np.argsort(met)  # sorted keys are found several times faster
            places = find_keys(keys, met[order])
            order, places = order[places >= 0], places[places >= 0]
            codes = _TOP_CODE - (summed[order].astype(np.float16).view(np.uint16) >> 2).astype(np.int64)
            positions = (rows[order] + counted.parts[batch].start) % (1 << _DOCUMENT_BITS)
            found.append(places << _PAIR_SHIFT | codes << _DOCUMENT_BITS | positions)
        return np.concatenate(found)

    waiting = [np.zeros(0, np.int64)]
    for hits in Progress("searching word pairs", len(counted.parts)).over(counted.each_batch(hits_of)):
        waiting.append(hits)
        if sum(map(len, waiting[1:])) > _HITS_AT_ONCE:
            waiting = [_best_hits(waiting)]
            last, floors = _table(waiting[0], keys)[1][:, -1], np.full(_SIEVE_SIZE, _NO_PAIR, np.uint8)
            np.minimum.at(floors, slots, np.minimum(last * _SIEVE_STEPS, _NO_PAIR - 1).astype(np.uint8))
            sieve = floors
    documents, scores = _table(_best_hits(waiting), keys)
    homes = assignment.astype(np.min_scalar_type(shards - 1))[documents] * (scores > 0)
    return PairHits(keys, homes, encode(BEST, scores))


def _candidates(scores: Matrix, keys: Array, sieve: Array) -> Iterator[tuple[Array, Array, Array]]:
    """The rows, keys and scores of those words and pairs that pass the sieve. `keys` has the key of each entry."""
    values, rows, sizes = scores.data, row_numbers(scores), np.diff(scores.indptr)
    slots = (keys % _SIEVE_SIZE).astype(np.int32)
    steps = np.minimum(np.ceil(values * _SIEVE_STEPS), _NO_PAIR - 1).astype(np.uint16)
    kept = steps >= sieve[2 * slots % _SIEVE_SIZE]
    yield rows[kept], 2 * keys[kept], values[kept]
    for size in np.unique(sizes[sizes > 1]).tolist():
        first, second, differ = pairings(min(size, _WORDS_PER_DOCUMENT))
        first, second, starts = first[differ > 0], second[differ > 0], scores.indptr[:-1][sizes == size]
        for some in np.array_split(starts, len(starts) * len(first) // _PAIRS_AT_ONCE + 1):
            entries = some + np.arange(size)[:, None]  # (words, documents)
            if size > _WORDS_PER_DOCUMENT:
                best = np.argsort(-values[entries], axis=0, kind="stable")[:_WORDS_PER_DOCUMENT]
                entries = np.take_along_axis(entries, best, 0)
            own_slots, own_steps = slots[entries], steps[entries]
            floors = sieve.take((own_slots[first] + own_slots[second]) & _SIEVE_SIZE - 1)
            passing = (own_steps[first] + own_steps[second] >= floors) & (floors != _NO_PAIR)
            pairs, documents = np.divmod(np.flatnonzero(passing), len(some))
            one, other = entries[first[pairs], documents], entries[second[pairs], documents]
            yield rows[one], keys[one] + keys[other], values[one] + values[other]


def _best_hits(parts: list[Array]) -> Array:
    hits = np.sort(np.concatenate(parts))
    pairs, kept = hits >> _PAIR_SHIFT, np.ones(len(hits), bool)
    kept[HITS_PER_PAIR:] = pairs[HITS_PER_PAIR:] != pairs[:-HITS_PER_PAIR]
    return hits[kept]


def _table(hits: Array, keys: Array) -> tuple[Array, Array]:
    """Each pair's documents and their scores, best first."""
    pairs = hits >> _PAIR_SHIFT
    counts = np.bincount(pairs, minlength=len(keys))
    held = np.arange(HITS_PER_PAIR) < counts[:, None]
    documents, scores = np.zeros(held.shape, np.int32), np.zeros(held.shape, np.float32)
    documents[held] = hits & (1 << _DOCUMENT_BITS) - 1
    scores[held] = ((_TOP_CODE - (hits >> _DOCUMENT_BITS & _TOP_CODE)) << 2).astype(np.uint16).view(np.float16)
    return documents, scores
