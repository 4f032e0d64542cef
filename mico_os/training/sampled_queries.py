"""Queries made from the documents' own words."""

import numpy as np
from scipy import sparse

from mico_os.text.counting import Array
from mico_os.training.matrices import Matrix, row_sums, with_values

_MIN_WORDS, _MAX_WORDS = 2, 5


def draw_columns(weights: Matrix, rows: Array, rng: np.random.Generator) -> Array:
    """One column for each of `rows`, in proportion to its weight. No such row may be empty."""
    totals = np.concatenate([[0], np.cumsum(weights.data, dtype=np.float64)])
    first, end = weights.indptr[rows], weights.indptr[rows + 1]
    points = totals[first] + rng.random(len(rows)) * (totals[end] - totals[first])
    columns: Array = weights.indices[np.clip(totals.searchsorted(points, "right") - 1, first, end - 1)]
    return columns


def draw_queries(weights: Matrix, count: int, rng: np.random.Generator, *, strays: float = 0) -> Matrix:
    """(queries, terms). Documents take turns to give a query; each word is from another one at the rate `strays`."""
    sources = rng.permutation(np.flatnonzero(row_sums(weights) > 0))
    if not len(sources):
        return sparse.csr_array((0, weights.shape[1]), dtype=np.float32)
    rows = np.repeat(np.arange(count), rng.integers(_MIN_WORDS, _MAX_WORDS + 1, count))
    documents = np.sort(np.resize(sources, count))[rows]
    documents = np.where(rng.random(len(rows)) < strays, rng.choice(sources, len(rows)), documents)
    cells = rng.permutation(count)[rows].astype(np.int32), draw_columns(weights, documents, rng)
    queries = sparse.csr_array((np.ones(len(rows), np.float32), cells), (count, weights.shape[1]))
    return with_values(queries, np.ones(queries.nnz))
