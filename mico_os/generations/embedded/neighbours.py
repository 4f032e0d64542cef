"""Exact nearest neighbours, by reading every document that passes the filter. Scores are OpenSearch's."""

import heapq
import itertools
from collections.abc import Iterable

import numpy as np
import orjson

from mico_os.errors import QueryError
from mico_os.generations.embedded.queries import allow_only
from mico_os.generations.protocol import StoredDocument
from mico_os.inputs.documents.vectors import fault_of, packed
from mico_os.inputs.values import lookup
from mico_os.records import Json, Space, VectorField
from mico_os.text.counting import Array

_DOCUMENTS_AT_ONCE = 1000


def nearest(copies: Iterable[StoredDocument], field: VectorField, spec: Json) -> list[tuple[float, StoredDocument]]:
    """Best first. `spec` has the options of a `knn` query."""
    allow_only(spec, "knn", "vector", "k", "filter")
    if fault := fault_of(spec["vector"], field):
        raise QueryError(f"the vector {fault}")
    vectors = ((packed(lookup(orjson.loads(copy.source), field.name), field), copy) for copy in copies)
    held, best = (each for each in vectors if each[0]), list[tuple[float, StoredDocument]]()
    while batch := list(itertools.islice(held, _DOCUMENTS_AT_ONCE)):
        rows = np.frombuffer(b"".join(vector for vector, _ in batch), np.float32).reshape(len(batch), -1)
        scores = _scores(rows.astype(np.float64), np.array(spec["vector"], np.float64), field.space).tolist()
        scored = zip(scores, (copy for _, copy in batch), strict=True)
        best = heapq.nlargest(spec["k"], [*best, *scored], key=lambda match: match[0])
    return best


def _scores(rows: Array, query: Array, space: Space) -> Array:
    if space == "l2":
        return 1 / (1 + ((rows - query) ** 2).sum(axis=1))  # type: ignore[no-any-return]
    products: Array = rows @ query
    if space == "cosine":
        return (1 + products / np.linalg.norm(rows, axis=1) / np.linalg.norm(query)) / 2  # type: ignore[no-any-return]
    return np.where(products >= 0, products + 1, 1 / (1 + np.abs(products)))
