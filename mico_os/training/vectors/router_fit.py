"""Fits the vectors' router to an assignment, and calibrates it on the exact neighbours."""

import dataclasses
from collections.abc import Iterable

import faiss
import numpy as np

from mico_os.model.model import Model
from mico_os.model.vector_router import CODE_BITS, DEPTHS, VectorRouter, comparable, padded
from mico_os.records import Document
from mico_os.text.counting import Array
from mico_os.training.placement.calibration import Ranking, summary_of
from mico_os.training.vectors.neighbours import exact_neighbours, trained_codes
from mico_os.training.vectors.sample import VectorSample

# In all shards together, whatever the corpus: 6 MB for vectors of 384 numbers or more, searched in about 0.2 ms.
MAX_CENTRES = 65_536
_CENTRE_ROUNDS = 3  # of k-means. A centre has few documents, so it settles at once
_CENTRES_PER_GROUP, _MAX_GROUPS = 256, 128


def fit_router(sample: VectorSample, assignment: Array, shards: int) -> VectorRouter:
    """`assignment` has a shard for each document that the sample was taken from. The router is not yet calibrated."""
    homes, share, space = assignment[sample.positions], min(MAX_CENTRES / len(sample.rows), 1), sample.field.space
    parts = [_centres(sample.rows[homes == shard], share, sample.seed) for shard in range(shards)]
    centres = comparable(np.vstack([centres for centres, _ in parts]), space)
    groups = int(np.clip(len(centres) // _CENTRES_PER_GROUP, 2, _MAX_GROUPS))
    index = trained_codes(centres, groups, space, sample.seed)
    codes = index.sa_encode(padded(centres, index.d))
    settings = {"field": sample.field, "shards": shards, "has_one_length": sample.has_one_length}
    arrays = {
        "group_means": index.quantizer.reconstruct_n(0, groups),
        "codebook": faiss.vector_to_array(index.pq.centroids).reshape(index.pq.M, 2**CODE_BITS, -1),
        "centre_groups": codes[:, 0],
        "centre_codes": codes[:, 1:],
        "centre_shards": np.repeat(np.arange(shards, dtype=np.int16), [len(sizes) for _, sizes in parts]),
        "centre_sizes": np.concatenate([sizes for _, sizes in parts]).astype(np.float32),
        "probes": sample.probes,
    }
    return VectorRouter(settings | {"logged_probes": sample.logged_probes}, arrays)


def _centres(rows: Array, share: float, seed: int) -> tuple[Array, Array]:
    """And how many of the rows each stands for."""
    if (count := max(int(share * len(rows)), 1)) >= len(rows):
        return rows, np.ones(len(rows))
    means = faiss.Kmeans(rows.shape[1], count, niter=_CENTRE_ROUNDS, seed=seed % 2**31, min_points_per_centroid=1)
    means.train(rows)
    sizes = np.bincount(means.assign(rows)[1], minlength=count)
    return means.centroids[sizes > 0], sizes[sizes > 0]


def rank_vectors(model: Model, queries: Array, neighbours: Array, assignment: Array, depth: int = DEPTHS[0]) -> Ranking:
    """`neighbours` are the positions of each query's exact ones, to that depth at least."""
    assert model.vectors
    rows, places = np.nonzero(neighbours[:, :depth] >= 0)
    held = np.zeros((len(queries), model.shards))
    np.add.at(held, (rows, assignment[neighbours[rows, places]]), 1)
    probabilities = model.vectors.probabilities(queries, depth)
    order = np.argsort(-probabilities, axis=1, kind="stable")
    worth = -np.sort(-probabilities / model.corpus_shares, axis=1)
    worth[:, 0] = np.inf
    gains = np.take_along_axis(held, order, axis=1) / np.maximum(held.sum(axis=1, keepdims=True), 1)
    return Ranking(gains, (model.sizes / model.sizes.sum())[order], worth)


def calibrate_vectors(model: Model, documents: Iterable[Document], assignment: Array) -> Model:
    assert model.vectors
    router, probes = model.vectors, model.vectors.arrays["probes"]
    distances, neighbours = exact_neighbours(documents, router.field, probes, DEPTHS[-1])
    rankings = [rank_vectors(model, probes, neighbours, assignment, depth) for depth in DEPTHS]
    cutoffs = np.array([each.cutoffs() for each in rankings])
    nearer = np.median(router.nearer_centres(probes, distances[:, np.array(DEPTHS) - 1]), axis=0)
    summary = router.field._asdict() | summary_of(rankings[0], cutoffs[0], bool(len(router.logged_queries)))
    return dataclasses.replace(
        model, vectors=router.with_calibration(cutoffs, nearer), summary=model.summary | {"vectors": summary}
    )
