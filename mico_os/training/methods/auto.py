"""The default: cut the graph of queries and documents, then fit a router and move documents to it in turns."""

import logging

import numpy as np
from scipy import sparse

from mico_os.model.towers import softmax
from mico_os.training.balancing import SIZE_CAP, assign_evenly
from mico_os.training.counted import row_shares
from mico_os.training.data import Learned, TrainingData
from mico_os.training.graph import cut_graph
from mico_os.training.router_fit import Examples, RouterFit, join

logger = logging.getLogger(__name__)


def fit(data: TrainingData) -> Learned:
    documents = len(data.documents)
    sampled = data.draw(min(max(documents, 30_000), 20 * documents), "graph")
    hits = row_shares(data.hits(sampled))
    logged = Examples(data.log.counts, [row_shares(data.hits(data.log.counts)), row_shares(data.log.links)])
    held_out = Examples(
        data.held_out.counts, [row_shares(data.hits(data.held_out.counts)), row_shares(data.held_out.links)]
    )
    examples = join(logged, Examples(sampled, [hits, 0 * hits]))
    edges = examples.targets[0] + examples.targets[1]
    cut = cut_graph(edges, data.shards, data.seed)
    assignment = assign_evenly(np.eye(data.shards, dtype=np.float32)[cut])
    router = RouterFit(data, examples.counts, pieces=False)
    router.observe(assignment)
    router.fit_network(examples, 300)
    tower = router.tower(0.3 if data.log.links.nnz else 0)
    return Learned(assignment, tower, tower, SIZE_CAP)
