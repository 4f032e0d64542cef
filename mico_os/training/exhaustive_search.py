"""Exhaustive BM25 search for many queries at once, as sparse products."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mico_os.text.counting import Array
from mico_os.training.counted_corpus import CountedCorpus
from mico_os.training.matrices import Matrix, as_matrix, row_numbers, with_values

_MATCHES_AT_ONCE = 4_000_000  # postings visited by one sparse product
_ENTRIES_AT_ONCE = 4_000_000  # (document, term) scores gathered before they are searched


def counted_top(counted: CountedCorpus, queries: Sequence[str], k: int = 10) -> tuple[Array, Array]:
    counts = counted.vocabulary.count(queries)
    matrix = as_matrix(counts, len(counted.vocabulary))
    terms = np.unique(matrix.indices)
    matrix = matrix[:, terms]
    positions, scores = np.full((len(queries), k), -1), np.zeros((len(queries), k), np.float32)
    waiting, start = [], 0
    for part, batch in counted.scores():
        waiting.append(batch[:, terms])
        if part.stop < counted.size and sum(each.nnz + each.shape[0] for each in waiting) < _ENTRIES_AT_ONCE:
            continue
        found, found_scores = top_documents(matrix, sparse.vstack(waiting).T.tocsr(), k, scores[:, -1])
        positions = np.hstack([positions, np.where(found < 0, -1, found + start)])
        scores = np.hstack([scores, found_scores])
        best = np.argsort(-scores, axis=1, kind="stable")[:, :k]
        positions, scores = np.take_along_axis(positions, best, 1), np.take_along_axis(scores, best, 1)
        waiting, start = [], part.stop
    return positions, scores


def top_documents(queries: Matrix, postings: Matrix, k: int, floors: Array | None = None) -> tuple[Array, Array]:
    """`postings` is (terms, documents). Only scores above each query's floor count."""
    count = queries.shape[0]
    positions, scores = np.full((count, k), -1, np.int32), np.zeros((count, k), np.float32)
    work = np.cumsum(with_values(queries, np.ones(queries.nnz)) @ np.diff(postings.indptr).astype(np.float64))
    start = 0
    while start < count:
        stop = max(start + 1, int(work.searchsorted(work[start] + _MATCHES_AT_ONCE)))
        matches = queries[start:stop] @ postings
        bounds, values = matches.indptr.tolist(), matches.data
        for row in np.flatnonzero(np.diff(matches.indptr)).tolist():
            own, documents = values[bounds[row] : bounds[row + 1]], matches.indices[bounds[row] : bounds[row + 1]]
            if floors is not None and floors[start + row]:
                kept = (own > floors[start + row]).nonzero()[0]
                own, documents = own[kept], documents[kept]
            if len(own) > 4 * k:
                kept = (own >= np.partition(own, -k)[-k]).nonzero()[0]
                own, documents = own[kept], documents[kept]
            best = np.lexsort((documents, -own))[:k]
            positions[start + row, : len(best)], scores[start + row, : len(best)] = documents[best], own[best]
        start = stop
    return positions, scores


def best_postings(postings: Matrix, queries: Matrix, budget: float) -> Matrix:
    """Keep each term's best documents alone, so that answering `queries` visits about `budget` postings at most."""
    lengths, uses = np.diff(postings.indptr), np.bincount(queries.indices, minlength=postings.shape[0])
    limit = int(lengths.max(initial=0))
    while limit > 200 and (np.minimum(lengths, limit) * uses).sum() > budget:
        limit = int(limit * 0.8)
    kept = postings.copy()
    for term in np.flatnonzero(lengths > limit):
        values = kept.data[kept.indptr[term] : kept.indptr[term + 1]]
        values[np.argsort(-values, kind="stable")[limit:]] = 0
    kept.eliminate_zeros()
    return kept


def hit_matrix(positions: Array, documents: int) -> Matrix:
    """(queries, documents), with a 1 for each hit."""
    found = positions >= 0
    starts = np.concatenate([[0], np.cumsum(found.sum(axis=1))])
    return sparse.csr_array((np.ones(starts[-1], np.float32), positions[found], starts), (len(positions), documents))


def by_shard(relevant: Matrix, assignment: Array, shards: int) -> Matrix:
    """From (rows, documents) to (rows, shards)."""
    cells = row_numbers(relevant), assignment[relevant.indices]
    return sparse.csr_array((relevant.data, cells), (relevant.shape[0], shards))
