"""kld with its seeds and its word weights taken from the query log (Dai et al. 2016)."""

import numpy as np

from mico_os.training.baselines.clustering import spherical_kmeans
from mico_os.training.baselines.kl_clustering import Start, fit_kl
from mico_os.training.matrices import row_shares, row_sums, scale_rows, with_values
from mico_os.training.training_data import Learned, TrainingData

# Values to try. One is added to every word's weight, so that words outside the log still count.
_BASE_WEIGHTS = (1 / 8, 4)


def fit(data: TrainingData) -> Learned:
    queries = data.log if data.log.texts else data.pairs[0]
    links = queries.links.sign() if queries.links.nnz else data.hits(queries.counts)
    in_log = np.bincount(queries.counts.indices, minlength=len(data.keys))
    weights = np.log1p(in_log) * np.log1p(len(data.documents) / np.maximum(data.frequencies, 1))
    # The authors group the log's words by pretrained embeddings. Here a query's documents say what it is about.
    topics = queries.counts + row_shares(links) @ data.counts
    rows = with_values(topics, topics.data * data.idf[topics.indices])
    rows = scale_rows(rows, np.maximum(row_sums(rows.power(2)), 1e-12) ** -0.5)
    clusters = spherical_kmeans(rows, data.shards, data.rng("seeds"))
    seeds = queries.counts + links @ data.counts
    return fit_kl(data, [Start(seeds, clusters, weights + base) for base in _BASE_WEIGHTS])
