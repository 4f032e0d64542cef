"""Gathers how each word is spread over the shards, from a stream of batches."""

import numpy as np

from mico_os.model.bm25 import inverse_frequency
from mico_os.model.word_statistics import MASS_POWER, PEAK_POWER, WordStatistics
from mico_os.text.counting import Array, Vocabulary
from mico_os.training.counted import CountedCorpus

_ENTRIES_BEFORE_MERGING = 4_000_000
_TOPIC_WORDS = 8


def _merge(cells: Array, values: Array) -> tuple[Array, Array]:
    """`values` holds documents, best score, mass, peak mass and lead count, as rows."""
    order = np.argsort(cells, kind="stable")
    cells = cells[order]
    firsts = np.flatnonzero(np.diff(cells, prepend=-1))
    joins = (np.add, np.maximum, np.add, np.add, np.add)
    return cells[firsts], np.array([join.reduceat(row[order], firsts) for join, row in zip(joins, values, strict=True)])


def gather_statistics(counted: CountedCorpus, assignment: Array, shards: int) -> WordStatistics:
    keys = counted.vocabulary.keys()
    by_key = np.argsort(keys)
    ranks = np.argsort(by_key)
    # Scores are relative to the heaviest field, so that the size of the weights does not matter.
    unit = np.float32(max(field.weight for field in counted.text_fields))
    cells, values = [np.zeros(0, np.int64)], [np.zeros((5, 0), np.float32)]
    for part, fields in counted.field_scores():
        # The imaginary part carries the lead field's entries through the sum.
        batch = sum(fields, fields[counted.lead_field()].sign() * np.complex64(1j))
        scores = np.maximum(batch.data.real / unit, 1e-3)
        cells.append(ranks[batch.indices] * shards + np.repeat(assignment[part], np.diff(batch.indptr)))
        values.append(np.array([np.ones_like(scores), scores, scores**MASS_POWER, scores**PEAK_POWER, batch.data.imag]))
        if part.stop == counted.size or sum(map(len, cells[1:])) > max(_ENTRIES_BEFORE_MERGING, len(cells[0])):
            merged = _merge(np.concatenate(cells), np.hstack(values))
            cells, values = [merged[0]], [merged[1]]
    words, entry_shards = np.divmod(cells[0], shards)
    documents, best, mass, peak, lead = values[0]
    firsts = np.flatnonzero(np.diff(words, prepend=-1))
    terms = by_key[words[firsts]]
    frequencies = np.add.reduceat(documents, firsts)
    entries = [np.log1p(documents), best, mass ** (1 / MASS_POWER), peak ** (1 / PEAK_POWER), np.sqrt(lead)]
    totals = [inverse_frequency(frequencies, counted.size), frequencies]
    totals += [np.add.reduceat(mass, firsts), np.add.reduceat(lead, firsts)]
    return WordStatistics(
        keys[terms],
        np.append(firsts, len(words)),
        entry_shards.astype(np.min_scalar_type(shards - 1)),
        np.stack([column.astype(np.float16) for column in entries], axis=1),
        np.stack(totals, axis=1),
        (counted.field_idf().T[terms] / unit).astype(np.float16),
        counted.mean_lengths(),
    )


def top_words(statistics: WordStatistics, vocabulary: Vocabulary, sizes: Array) -> list[list[str]]:
    """For each shard, the words that are common in it and much less so elsewhere."""
    keys = vocabulary.keys()
    by_key = np.argsort(keys)
    terms = by_key[keys[by_key].searchsorted(statistics.keys)]
    words = np.repeat(np.arange(len(terms)), np.diff(statistics.starts))
    documents = np.expm1(statistics.entry_values[:, 0].astype(np.float32))
    share = documents / statistics.word_values[words, 1]
    merit = documents * share * np.log(1.01 * share * sizes.sum() / sizes[statistics.entry_shards])
    order = np.argsort(statistics.entry_shards, kind="stable")
    bounds = statistics.entry_shards[order].searchsorted(np.arange(1, len(sizes)))
    best = (own[np.argsort(-merit[own], kind="stable")[:_TOPIC_WORDS]] for own in np.split(order, bounds))
    return [[vocabulary.words[term].lower() for term in terms[words[entries]]] for entries in best]
