"""Queries with the documents that they should find."""

from collections.abc import Sequence
from typing import NamedTuple

from scipy import sparse

from mico_os.text.counting import Array
from mico_os.training.matrices import Matrix

HITS, LINKS = 0, 1  # the router's heads


class Examples(NamedTuple):
    counts: Matrix  # (queries, terms)
    targets: Sequence[Matrix]  # for each head, (queries, documents); a row sums to 1, or is empty

    @property
    def size(self) -> int:
        return int(self.counts.shape[0])

    def take(self, rows: Array | slice) -> "Examples":
        return Examples(self.counts[rows], [target[rows] for target in self.targets])

    def join(self, other: "Examples") -> "Examples":
        targets = [sparse.vstack(pair, "csr") for pair in zip(self.targets, other.targets, strict=True)]
        return Examples(sparse.vstack([self.counts, other.counts], "csr"), targets)


class Edges(NamedTuple):
    """The graph of queries and documents."""

    counts: Matrix  # (queries, terms)
    weights: Matrix  # (queries, documents)
