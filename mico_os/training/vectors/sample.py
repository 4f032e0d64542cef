"""The vectors of the documents that a model is fitted on, and of the application's queries."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mico_os.model.model import vectors_of
from mico_os.model.vector_router import comparable
from mico_os.records import Document, VectorField
from mico_os.text.counting import Array
from mico_os.training.matrices import Matrix, row_shares
from mico_os.training.relevance import PAGE_SIZE
from mico_os.training.vectors.neighbours import near_rows

_PROBES = 1000  # queries to calibrate on. So many fix a coverage to half a point
_MIN_LOGGED_PROBES, _WANTED_LOGGED_PROBES = 30, 300  # calibration has first claim on logged queries
_LOGGED_WEIGHT = 3  # of a logged query's neighbours in the cut, against a document's own
# A made-up query lies this share of the way from one document to another. A document itself would be too easy.
_BLEND = (0.3, 0.5)
_SAME_LENGTH = 0.01


class VectorSample:
    def __init__(
        self, documents: Sequence[Document], field: VectorField, logged: Sequence[Sequence[float]], seed: int
    ) -> None:
        self.field, self.seed, self._documents = field, seed, len(documents)
        self.positions, rows = vectors_of(documents, field)
        lengths = np.sqrt(np.einsum("ij,ij->i", rows, rows))
        self.has_one_length = bool(np.ptp(lengths) <= _SAME_LENGTH * lengths.max())
        self.rows = comparable(rows, field.space)
        rng = np.random.default_rng(seed)
        queries = np.array([each for each in logged if len(each) == field.dimensions], np.float32)
        queries = np.unique(queries.reshape(-1, field.dimensions), axis=0)
        queries = rng.permutation(comparable(queries[np.isfinite(queries).all(axis=1)], field.space))
        held = min(max(len(queries) // 4, _WANTED_LOGGED_PROBES), _PROBES) * (len(queries) >= _MIN_LOGGED_PROBES)
        self.logged_probes, self._fitted_queries = min(held, len(queries)), queries[held:]
        self.probes = queries[:held] if held else self._made_up_queries(rng)

    def _made_up_queries(self, rng: np.random.Generator) -> Array:
        ones, others = self.rows[rng.integers(len(self.rows), size=(2, _PROBES))]
        blends = ones + rng.uniform(*_BLEND, (_PROBES, 1)) * (others - ones)
        # A mean is shorter than its parts, and under L2 would be nearest to the shortest documents.
        lengths = np.linalg.norm(ones, axis=1, keepdims=True)
        return comparable(comparable(blends, "cosine") * lengths, self.field.space)

    def edges(self) -> Matrix:
        """(queries, documents): each document with its neighbours, and each logged query's. The weights sum to 1."""
        sets = [self.rows, self._fitted_queries]
        own, logged = near_rows(self.rows, sets, PAGE_SIZE + 1, self.field.space, self.seed)
        # By inner product, a document need not be among its own neighbours.
        own[:, -1] = np.where((own == np.arange(len(own))[:, None]).any(axis=1), own[:, -1], np.arange(len(own)))
        edges = sparse.vstack([self._as_edges(own), _LOGGED_WEIGHT * self._as_edges(logged[:, :PAGE_SIZE])], "csr")
        return edges / edges.sum()

    def _as_edges(self, found: Array) -> Matrix:
        queries, places = np.nonzero(found >= 0)
        cells = queries, self.positions[found[queries, places]]
        return row_shares(sparse.csr_array((np.ones(len(queries), np.float32), cells), (len(found), self._documents)))
