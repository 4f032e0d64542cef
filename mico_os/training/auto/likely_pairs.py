"""Chooses the word pairs that queries are likely to hold: those that stand close together in documents and the log."""

from collections.abc import Iterator, Sequence

import numpy as np

from mico_os.model.pair_hits import PairHits
from mico_os.text.counting import Array
from mico_os.training.auto import hyperparameters
from mico_os.training.training_data import TrainingData

_TEXTS_AT_ONCE = 8192


def likely_pairs(data: TrainingData, queries: Sequence[str]) -> Array:
    """Their sorted keys, with those of the commonest single words."""
    in_documents = _nearby_pairs(data, [text for document in data.documents for text in document.texts])
    met = np.concatenate(
        [np.zeros(0, np.int64), *in_documents, *list(_nearby_pairs(data, queries)) * hyperparameters.MIN_PAIR_COUNT]
    )
    pairs, times = np.unique(met, return_counts=True)
    singles = 2 * data.keys[_commonest(data.frequencies, 1, hyperparameters.MAX_SINGLE_WORDS)]
    chosen = pairs[_commonest(times, hyperparameters.MIN_PAIR_COUNT, hyperparameters.MAX_PAIRS - len(singles))]
    return np.union1d(PairHits.none().pair_keys, np.append(singles, chosen))


def _nearby_pairs(data: TrainingData, texts: Sequence[str]) -> Iterator[Array]:
    for start in range(0, len(texts), _TEXTS_AT_ONCE):
        terms, rows = data.vocabulary.sequences(texts[start : start + _TEXTS_AT_ONCE])
        keys, is_common = data.keys[terms], data.frequencies[terms] >= hyperparameters.MIN_PAIRED_DOCUMENTS
        for gap in range(1, hyperparameters.FARTHEST_PAIR + 1):
            paired = (rows[gap:] == rows[:-gap]) & is_common[gap:] & is_common[:-gap] & (keys[gap:] != keys[:-gap])
            yield (keys[gap:] + keys[:-gap])[paired]


def _commonest(counts: Array, least: int, most: int) -> Array:
    enough = np.flatnonzero(counts >= least)
    return enough[np.argsort(-counts[enough], kind="stable")[:most]]
