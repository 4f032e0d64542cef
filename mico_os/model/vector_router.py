"""Gives a vector a probability for each shard. Importing this imports faiss.

Each shard is summed up by k-means *centres*, of which the router holds a bounded number, in 4 bits for every one or two
numbers. The centres nearest to a vector vote for their shards, by rank, so no scale of distances has to be tuned.

A filter that passes one document in ten makes the top 10 a sample of the unfiltered top 100. So the router can be asked
for a greater *depth*, at which more centres vote, and it has cutoffs for each.
"""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import faiss
import numpy as np

from mico_os.records import Json, Space, VectorField
from mico_os.text.counting import Array

DEPTHS = (10, 20, 40, 80, 160, 320, 640, 1280)
CODE_BITS = 4
# A centre's vote falls with this power of its rank. From 2 to 4, the shards needed on wordnet differ by 3%.
_VOTE_POWER = 3
_VOTERS = 256  # beyond the depth. Later ranks together hold under 1% of the votes
# Half of the groups of centres are searched. With an eighth, wordnet needed half as many shards again.
_SEARCHED_SHARE, _MIN_SEARCHED_GROUPS = 0.5, 16
_UNVOTED = 1e-6  # of an even share, so that a coverage near 1 reaches the shards that no centre voted for


def comparable(vectors: Array, space: Space) -> Array:
    """Rows of 32-bit numbers. Under the cosine they have unit length, so that it is their inner product."""
    rows = np.ascontiguousarray(vectors, np.float32)
    return rows / np.maximum(np.linalg.norm(rows, axis=-1, keepdims=True), 1e-30) if space == "cosine" else rows


def metric_of(space: Space) -> int:
    return int(faiss.METRIC_L2 if space == "l2" else faiss.METRIC_INNER_PRODUCT)


def empty_index(groups: Any, count: int, codes: int, space: Space) -> Any:
    """For vectors in `count` groups, whose means are in the index `groups`, with so many codes each."""
    index = faiss.IndexIVFPQ(groups, groups.d, count, codes, CODE_BITS, metric_of(space))
    # Codes of the offset from a group's mean are finer. But under L2 each group then needs a table of its own, which
    # makes a search three times as slow.
    index.by_residual = space != "l2"
    return index


def padded(rows: Array, width: int) -> Array:
    return rows if rows.shape[1] == width else np.pad(rows, ((0, 0), (0, width - rows.shape[1])))


@contextlib.contextmanager
def _on_this_thread() -> Iterator[None]:
    """OpenMP's threads would slow one small search down, and would hang a process that was forked afterwards."""
    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(threads)


class VectorRouter:
    """All of its state is `settings` and `arrays`, as a tower's is. None of it is in a format of faiss's."""

    def __init__(self, settings: Json, arrays: Mapping[str, Array]) -> None:
        self.settings, self.arrays = settings, dict(arrays)
        self.field, self.shards = VectorField(*settings["field"]), int(settings["shards"])
        self._shards, self._sizes = np.array(arrays["centre_shards"]), np.array(arrays["centre_sizes"])
        groups, codebook = arrays["group_means"], arrays["codebook"]
        self._width, metric = groups.shape[1], metric_of(self.field.space)
        with _on_this_thread():
            self._groups = faiss.IndexFlat(self._width, metric)
            self._groups.add(groups)
            plain = empty_index(self._groups, len(groups), len(codebook), self.field.space)
            faiss.copy_array_to_vector(codebook.ravel(), plain.pq.centroids)
            plain.is_trained = True
            plain.add_sa_codes(np.column_stack([arrays["centre_groups"], arrays["centre_codes"]]))
            self._index: Any = faiss.IndexIVFPQFastScan(plain)
        self._plain = plain  # the index above points into it
        # More than there are would spoil its scores.
        self._index.nprobe = min(max(round(_SEARCHED_SHARE * len(groups)), _MIN_SEARCHED_GROUPS), len(groups))

    def with_calibration(self, cutoffs: Array, nearer_centres: Array) -> "VectorRouter":
        """For each depth: its cutoffs, and how many centres are usually nearer than the document at that depth."""
        return VectorRouter(self.settings, self.arrays | {"cutoffs": cutoffs, "nearer_centres": nearer_centres})

    @property
    def logged_queries(self) -> Array:
        """The application's own that it is calibrated on. There may be none."""
        return self.arrays["probes"][: self.settings["logged_probes"]]

    def ranks_as(self, space: Space | None) -> bool:
        """Whether another space gives the same neighbours, as all do among vectors of one length."""
        return space in (None, self.field.space) or bool(self.settings["has_one_length"])

    @staticmethod
    def depth_for(wanted: float) -> int | None:
        """The least of `DEPTHS` that reaches so far."""
        return next((depth for depth in DEPTHS if depth >= wanted), None)

    def cutoffs(self, depth: int) -> Array:
        """As a model's, for one of `DEPTHS`."""
        return self.arrays["cutoffs"][DEPTHS.index(depth)]  # type: ignore[no-any-return]

    def probabilities(self, vectors: Array | Sequence[Array], depth: int = DEPTHS[0]) -> Array:
        """(vectors, shards): the share of its `depth` nearest documents that each shard is expected to hold."""
        nearest = self._nearest_centres(vectors, depth)[1]
        votes = self._sizes[nearest] * (nearest >= 0) / (np.arange(nearest.shape[1]) / depth + 1) ** _VOTE_POWER
        cells = self._shards[nearest] + self.shards * np.arange(len(nearest))[:, None]
        totals = np.bincount(cells.ravel(), votes.ravel(), len(nearest) * self.shards).reshape(-1, self.shards)
        totals = totals + (_UNVOTED * totals.sum(axis=1, keepdims=True) + 1e-30) / self.shards  # integers if empty
        return totals / totals.sum(axis=1, keepdims=True)  # type: ignore[no-any-return]

    def nearer_centres(self, vectors: Array | Sequence[Array], distances: Array) -> Array:
        """(vectors, distances): how many centres are nearer to a vector than each distance, in faiss's units."""
        found, nearest = self._nearest_centres(vectors, DEPTHS[-1])
        sign = 1 if self.field.space == "l2" else -1
        rows = zip(found, nearest, distances, strict=True)
        return np.array([np.searchsorted(sign * own[centres >= 0], sign * wanted) for own, centres, wanted in rows])

    def depth_of(self, vector: Array, score: float) -> float:
        """About which rank a document with that score has among all documents. Infinite past the greatest depth."""
        (count,) = self.nearer_centres([vector], np.array([[self._distance_of(score)]]))[0]
        return float(np.interp(count, self.arrays["nearer_centres"], DEPTHS, right=math.inf))

    def _distance_of(self, score: float) -> float:
        """Undoes the engines' formulas. A script's own may differ, which only changes how soon a search widens."""
        if self.field.space == "l2":
            return 1 / score - 1
        if score > 1:
            return score - 1
        return 2 * score - 1 if self.field.space == "cosine" or self.settings["has_one_length"] else 1 - 1 / score

    def _nearest_centres(self, vectors: Array | Sequence[Array], depth: int) -> tuple[Array, Array]:
        """Their distances and their numbers, nearest first, padded with -1."""
        rows = padded(comparable(np.asarray(vectors), self.field.space), self._width)
        with _on_this_thread():
            distances, nearest = self._index.search(rows, min(_VOTERS + 2 * depth, len(self._shards)))
        return distances, nearest
