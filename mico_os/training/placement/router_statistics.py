"""Gathers how each word is spread over the shards, on all cores and in bounded memory.

The scores of all words in all documents are first grouped by word. They are then summed, a range of words at a time.
"""

import numpy as np

from mico_os.model.bm25 import inverse_frequency
from mico_os.model.word_statistics import BEST, COUNT, LEAD, MASS_POWER, PEAK, PEAK_POWER, SHARE, WordStatistics, encode
from mico_os.running.progress import Progress
from mico_os.running.spill import KeyedRows, Piece, joined, memory_sized_slices, starts_of
from mico_os.running.threads import in_threads
from mico_os.text.counting import Array, Numbering
from mico_os.training.counted_corpus import CountedCorpus
from mico_os.training.matrices import Matrix, row_numbers, with_values

_TOPIC_WORDS = 8
_MIN_SCORE = 1e-3  # so that no mass is zero
# Up to this many cells for each score, marking the cells in a table is quicker than sorting the scores.
_MAX_MARKED_CELLS = 8


def _signed_scores(fields: list[Matrix], lead_field: int) -> Matrix:
    """Summed over the fields. An entry is negative where the lead field holds the word."""
    lead = fields[lead_field]
    if len(fields) == 1:
        return -lead
    # The lead field's entries get an imaginary 1, so that they can still be told after the fields are summed.
    marked = sum(fields, lead.sign() * np.complex64(1j))
    return with_values(marked, marked.data.real * (1 - 2 * marked.data.imag))


def _scores_by_word(counted: CountedCorpus, assignment: Array, by_key: Array | None) -> KeyedRows:
    """Rows of a word's place in the order of keys, a shard, and a signed score."""
    rows, lead_field = KeyedRows(len(counted.vocabulary)), counted.lead_field()
    places = None if by_key is None else np.argsort(by_key).astype(np.int32)

    def piece(batch: int) -> Piece:
        scores = _signed_scores(counted.field_scores_of(batch), lead_field)
        words = scores.indices.astype(np.int32, copy=False) if places is None else places[scores.indices]
        return rows.piece(words, assignment[counted.parts[batch]].astype(np.uint16)[row_numbers(scores)], scores.data)

    for each in Progress("sorting the router's statistics", len(counted.parts)).over(counted.each_batch(piece)):
        rows.add(each)
    return rows


def _distinct(cells: Array) -> tuple[Array, Array]:
    """As `np.unique` with `return_inverse`."""
    if not len(cells) or np.ptp(cells) > _MAX_MARKED_CELLS * len(cells):
        return np.unique(cells, return_inverse=True)
    offsets = cells - cells.min()
    is_held = np.zeros(offsets.max() + 1, bool)
    is_held[offsets] = True
    return np.flatnonzero(is_held) + cells.min(), (np.cumsum(is_held, dtype=np.int32)[offsets] - 1).astype(np.intp)


def gather_statistics(counted: CountedCorpus, assignment: Array, shards: int) -> WordStatistics:
    by_key = counted.vocabulary.key_order()
    rows = _scores_by_word(counted, assignment, by_key)
    # Scores are relative to the heaviest field, so that the size of the weights does not matter.
    unit = max(field.weight for field in counted.text_fields)

    def added_up(part: range) -> list[Array]:
        """This range's part of each array of WordStatistics. In place of `starts`, each word's number of entries."""
        places, held_in, signed = rows.read(part)
        cells, slots = _distinct(places.astype(np.int64) * shards + held_in)
        scores, best = np.maximum(np.abs(signed) / unit, _MIN_SCORE), np.zeros(len(cells), np.float32)
        np.maximum.at(best, slots, scores)
        documents, lead, mass, peak = (
            np.bincount(slots, weights, len(cells)).astype(np.float32)
            for weights in (None, signed < 0, scores**MASS_POWER, scores**PEAK_POWER)
        )
        words, entry_shards = np.divmod(cells, shards)
        firsts = np.flatnonzero(np.diff(words, prepend=-1))
        terms, sizes = words[firsts] if by_key is None else by_key[words[firsts]], np.diff(firsts, append=len(words))
        frequencies, total_mass, total_lead = (np.add.reduceat(each, firsts) for each in (documents, mass, lead))
        shares = mass / np.repeat(total_mass, sizes)
        entries = {COUNT: documents, LEAD: lead, SHARE: shares, BEST: best, PEAK: peak ** (1 / PEAK_POWER)}
        return [
            counted.vocabulary.keys(terms),
            sizes,
            entry_shards.astype(np.min_scalar_type(shards - 1)),
            np.stack([encode(statistic, column) for statistic, column in entries.items()], axis=1),
            np.stack([inverse_frequency(frequencies, counted.size), frequencies, total_mass, total_lead], axis=1),
            (counted.field_idf().T[terms] / unit).astype(np.float16),
        ]

    parts = rows.parts(sums_a_key=shards)
    summed = Progress("adding up the router's statistics", len(parts)).over(in_threads(added_up, parts))
    keys, sizes, entry_shards, codes, values, field_idf = joined(summed)
    return WordStatistics(keys, starts_of(sizes), entry_shards, codes, values, field_idf, counted.mean_lengths())


def top_words(statistics: WordStatistics, vocabulary: Numbering, sizes: Array) -> list[list[str]]:
    """For each shard, the words that are common in it and much less so elsewhere."""
    words: Array = np.zeros(0, np.intp)
    shards: Array = np.zeros(0, np.intp)
    merits: Array = np.zeros(0)
    floors = np.full(len(sizes), -np.inf)  # what an entry must beat, once its shard has enough words
    for entries in memory_sized_slices(len(statistics.entry_shards), 128):
        own_words = statistics.starts.searchsorted(np.arange(entries.start, entries.stop), "right") - 1
        own_shards, documents = statistics.entry_shards[entries], statistics.decode(COUNT, entries)
        share = documents / statistics.word_values[own_words, 1]
        merit = documents * share * np.log(1.01 * share * sizes.sum() / sizes[own_shards])
        better = merit > floors[own_shards]
        words, shards = np.append(words, own_words[better]), np.append(shards, own_shards[better])
        merits = np.append(merits, merit[better])
        order = np.lexsort((-merits, shards))
        ranks = np.arange(len(order)) - shards[order].searchsorted(shards[order])
        last = order[ranks == _TOPIC_WORDS - 1]
        floors[shards[last]] = merits[last]
        words, shards, merits = (each[order[ranks < _TOPIC_WORDS]] for each in (words, shards, merits))
    topics: list[list[str]] = [[] for _ in sizes]
    for shard, word in zip(shards.tolist(), vocabulary.spell(statistics.keys[words]), strict=True):
        topics[shard].append(word.lower())
    return topics
