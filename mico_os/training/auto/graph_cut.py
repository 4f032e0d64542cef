"""A first assignment: the cut of the graph of queries and documents."""

import numpy as np
import pymetis
from scipy import sparse

from mico_os.text.counting import Array
from mico_os.training.matrices import Matrix, with_values
from mico_os.training.size_cap import SIZE_CAP

_TOTAL_WEIGHT = 2e7  # the most that all edges weigh together, which bounds how many survive rounding
_MIN_PER_SHARD = 8  # documents; a smaller corpus is split in order, without METIS


def cut_graph(edges: Matrix, shards: int, seed: int) -> Array:
    """`edges` is (queries, documents), weighted. Queries weigh nothing, so that the documents are what is balanced."""
    documents = edges.shape[1]
    if edges.nnz:
        # METIS takes whole weights. Rounding at random drops light edges fairly, and bounds the graph.
        scaled = edges.data * (min(4 * edges.nnz, _TOTAL_WEIGHT) / edges.data.sum())
        edges = with_values(edges, np.floor(scaled + np.random.default_rng(seed).random(edges.nnz))).copy()
        edges.eliminate_zeros()
    edges = edges[np.diff(edges.indptr) > 1]
    if shards == 1 or not edges.nnz or documents < _MIN_PER_SHARD * shards:
        # Too little to cut. METIS would print complaints when a part of its graph came out empty.
        return np.array(np.arange(documents) * shards // documents, np.int64)
    graph = sparse.bmat([[None, edges.T], [edges, None]], "csr")
    index = pymetis.zero_copy_dtype()
    cut = pymetis.part_graph(
        shards,
        pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index)),
        vweights=(np.arange(graph.shape[0]) < documents).astype(index),
        eweights=graph.data.astype(index),
        recursive=False,
        options=pymetis.Options(seed=seed % 2**31, ufactor=round(1000 * (SIZE_CAP - 1))),
    )
    return np.array(cut.vertex_part[:documents], np.int64)
