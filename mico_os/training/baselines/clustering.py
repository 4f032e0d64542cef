"""Lloyd's algorithm over sparse rows, and the two k-means baselines that are made of it."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from mico_os.model.bm25 import inverse_frequency
from mico_os.model.dense_tower import DenseTower
from mico_os.text.counting import Array
from mico_os.training.baselines.validation import Validation
from mico_os.training.matrices import Matrix
from mico_os.training.training_data import Learned, TrainingData, tf_idf

Choose = Callable[[Array], Array]

_MAX_ROUNDS, _SETTLED = 20, 0.002  # clusters are settled once no more than this share of the rows moves
_TABLE_CELLS = 32_000_000  # terms x shards
# Short texts cluster by their common words unless rare ones weigh far more than plain TF-IDF lets them.
_IDF_POWERS = (1, 2, 3, 4)


def nearest(scores: Array) -> Array:
    choice: Array = scores.argmax(axis=1)
    return choice


def cluster_sums(rows: Matrix, clusters: Array, count: int) -> Array:
    """(columns, clusters)."""
    members = sparse.csr_array(
        (np.ones(len(clusters), np.float32), clusters, np.arange(len(clusters) + 1)), (len(clusters), count)
    )
    sums: Array = (rows.T @ members).toarray()
    return sums


def commonest_terms(frequencies: Array, shards: int) -> Array:
    """As many of the terms in use as a table with a column for each shard can hold."""
    count = min(_TABLE_CELLS // shards, int(np.count_nonzero(frequencies)))
    return np.sort(np.argsort(-frequencies, kind="stable")[:count])


def break_ties(scores: Array) -> Array:
    """Spreads the rows that resemble no cluster evenly, so that they do not all join the first."""
    blank = np.flatnonzero(~scores.any(axis=1))
    scores[blank, blank % scores.shape[1]] = 1e-9
    return scores


def lloyd(similarities: Callable[[Array], Array], clusters: Array, choose: Choose = nearest) -> Array:
    """Move rows to their best cluster until few move. `similarities` gives (rows, clusters) for an assignment."""
    for _ in range(_MAX_ROUNDS):
        scores = break_ties(similarities(clusters))
        before, clusters = clusters, choose(scores)
        sizes = np.bincount(clusters, minlength=scores.shape[1])
        if not sizes.all():
            # An empty cluster starts again from a row that fits its own badly.
            misfits = np.argsort(scores.max(axis=1), kind="stable")[: np.count_nonzero(sizes == 0)]
            clusters[misfits] = np.flatnonzero(sizes == 0)[: len(misfits)]
        if np.count_nonzero(clusters != before) <= _SETTLED * len(clusters):
            break
    return clusters


def centroids_of(rows: Matrix, clusters: Array, count: int) -> Array:
    sums = cluster_sums(rows, clusters, count)
    centroids: Array = sums / np.maximum(np.sqrt(np.einsum("ij,ij->j", sums, sums)), 1e-9)
    return centroids


def spherical_kmeans(rows: Matrix, count: int, rng: np.random.Generator, choose: Choose = nearest) -> Array:
    """Clusters by cosine. A random partition is the start: single sparse rows make poor seeds."""
    start = rng.permutation(rows.shape[0]) % count
    return lloyd(lambda clusters: rows @ centroids_of(rows, clusters, count), start, choose)


def fit_kmeans(data: TrainingData, choose: Choose = nearest, place: Choose = nearest) -> Learned:
    """Cluster the documents and the logged queries together, and route to the nearest centroids.

    `choose` turns the similarities of both into clusters in each round; `place` does so for the documents at the end.
    """
    texts, documents = sparse.vstack([data.counts, data.log.counts], "csr"), len(data.documents)
    frequencies = np.bincount(texts.indices, minlength=texts.shape[1])
    terms, validation = commonest_terms(frequencies, data.shards), Validation(data)
    texts, frequencies, queries = texts[:, terms], frequencies[terms], validation.counts[:, terms]

    def fits() -> Iterator[tuple[Array, Array, tuple[Array, Array]]]:
        for power in _IDF_POWERS:
            idf = inverse_frequency(frequencies, texts.shape[0]) ** power
            # A word that only one text holds is no help in clustering. It keeps a little weight, to route by.
            idf[frequencies == 1] *= 0.1**power
            rows = tf_idf(texts, idf)
            clusters = spherical_kmeans(rows, data.shards, data.rng("k-means"), choose)
            centroids = centroids_of(rows, clusters, data.shards)
            yield place(break_ties(rows[:documents] @ centroids)), tf_idf(queries, idf) @ centroids, (idf, centroids)

    assignment, logits, (idf, centroids) = validation.best(fits())
    centroids *= validation.sharpness(assignment, logits)
    tower = DenseTower.build(data.keys[terms], idf, centroids, np.zeros(data.shards))
    return Learned(assignment, tower, tower)
