"""BM25 as Lucene computes it, on arrays."""

from collections.abc import Sequence

import numpy as np

from mico_os.text.counting import Array, TermCounts

K1, B = 1.2, 0.75


def inverse_frequency(frequencies: Array, documents: int) -> Array:
    weights: Array = np.log1p((documents - frequencies + 0.5) / (frequencies + 0.5))
    return weights.astype(np.float32)


def stored_lengths(lengths: Array) -> Array:
    """Lucene keeps a length in one byte: exact up to 24, and four significant bits of the rest."""
    rest = np.maximum(lengths.astype(np.int64) - 24, 0)
    dropped = np.maximum(np.frexp(rest)[1] - 4, 0)
    rounded: Array = np.minimum(lengths, 24) + (rest >> dropped << dropped)
    return rounded


def saturation(field: TermCounts, mean_length: float) -> Array:
    """For each entry of `field.terms`, its score before the inverse frequency."""
    norms = (K1 * (1 - B + B * stored_lengths(field.lengths) / mean_length)).astype(np.float32)
    counts = field.counts.astype(np.float32)
    saturated: Array = counts / (counts + np.repeat(norms, np.diff(field.starts)))
    return saturated


def merge_fields(fields: Sequence[TermCounts], values: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Rows, terms and the sum of `values` for each distinct (text, term) of several fields."""
    if len(fields) == 1:
        return fields[0].rows, fields[0].terms, values[0]
    pairs, places = np.unique(np.concatenate([field.rows << 32 | field.terms for field in fields]), return_inverse=True)
    return pairs >> 32, pairs & 0xFFFFFFFF, np.bincount(places, np.concatenate(values)).astype(np.float32)
