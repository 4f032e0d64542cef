"""Nearest neighbours: approximate ones within the sample, to cut by, and exact ones in the corpus, to measure by."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import faiss
import numpy as np

from mico_os.model.model import vectors_of
from mico_os.model.vector_router import comparable, empty_index, metric_of, padded
from mico_os.records import Document, Space, VectorField
from mico_os.running.progress import Progress
from mico_os.text.counting import Array
from mico_os.training.counted_corpus import bounded_batches

_MAX_EXACT_PAIRS = 4e8  # of a query and a document. So many take a few seconds
_MAX_CODES = 192  # for one vector. Longer vectors put more numbers into each
_SEARCHED_GROUPS, _SPARE_CANDIDATES = 16, 2  # times the neighbours wanted, which are then ranked exactly
_TRAINING_ROWS, _TRAINING_ROUNDS = 20_000, 8
_ROWS_AT_ONCE = 8192


def trained_codes(rows: Array, groups: int, space: Space, seed: int) -> Any:
    """An empty index that can put such rows into groups, and encode them. They must be `padded` to its `d`."""
    numbers_per_code = math.ceil(rows.shape[1] / _MAX_CODES)
    codes = 2 * math.ceil(rows.shape[1] / numbers_per_code / 2)  # two to a byte
    width = codes * numbers_per_code
    index = empty_index(faiss.IndexFlat(width, metric_of(space)), groups, codes, space)
    for clustering in (index.cp, index.pq.cp):
        clustering.niter, clustering.seed, clustering.min_points_per_centroid = _TRAINING_ROUNDS, seed % 2**31, 1
    # A tiny sample is repeated, since each code needs as many rows as it has values.
    chosen = np.resize(np.random.default_rng(seed).permutation(len(rows)), np.clip(len(rows), 64, _TRAINING_ROWS))
    index.train(padded(rows[chosen], width))
    return index


def near_rows(rows: Array, queries: Sequence[Array], count: int, space: Space, seed: int) -> list[Array]:
    """For each set of queries, the numbers of about the `count` nearest rows of each, padded with -1."""
    total = sum(map(len, queries))
    if len(rows) * total <= _MAX_EXACT_PAIRS:
        return [faiss.knn(each, rows, count, metric_of(space))[1] for each in queries]
    plain = trained_codes(rows, round(math.sqrt(len(rows))), space, seed)
    for part in _parts(rows):
        plain.add(padded(part, plain.d))
    index = faiss.IndexIVFPQFastScan(plain)
    index.nprobe = min(_SEARCHED_GROUPS, plain.nlist)

    def nearest(part: Array) -> Array:
        found = index.search(padded(part, plain.d), _SPARE_CANDIDATES * count)[1]
        gaps = np.column_stack([_gaps(part, rows[column], space) for column in found.T])
        order = np.argsort(np.where(found < 0, np.inf, gaps), axis=1, kind="stable")[:, :count]
        progress.advance(len(part))
        return np.take_along_axis(found, order, axis=1)

    with Progress("finding neighbours", total, "vectors") as progress:
        return [np.vstack([np.zeros((0, count), np.int64), *map(nearest, _parts(each))]) for each in queries]


def _parts(rows: Array) -> Iterator[Array]:
    return (rows[start : start + _ROWS_AT_ONCE] for start in range(0, len(rows), _ROWS_AT_ONCE))


def _gaps(ones: Array, others: Array, space: Space) -> Array:
    """Row by row. Lower is nearer."""
    gaps: Array = -np.einsum("ij,ij->i", ones, others)
    return gaps + np.einsum("ij,ij->i", others, others) / 2 if space == "l2" else gaps


def exact_neighbours(
    documents: Iterable[Document], field: VectorField, queries: Array, count: int
) -> tuple[Array, Array]:
    """The distances and positions of each query's `count` nearest documents, nearest first, padded with -1."""
    queries, metric, start = comparable(queries, field.space), metric_of(field.space), 0
    best = faiss.ResultHeap(len(queries), count, keep_max=metric == faiss.METRIC_INNER_PRODUCT)
    for batch in bounded_batches(documents):
        places, rows = vectors_of(batch, field)
        if len(rows):
            scores, found = faiss.knn(queries, comparable(rows, field.space), min(count, len(rows)), metric)
            best.add_result(scores, start + places[found])
        start += len(batch)
    best.finalize()
    return best.D, best.I
