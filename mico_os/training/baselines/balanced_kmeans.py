"""Spherical k-means in which popular shards have a price, so that none passes the size cap."""

from mico_os.text.counting import Array
from mico_os.training.baselines.clustering import fit_kmeans, nearest
from mico_os.training.size_cap import SIZE_CAP, assign_within, capacity
from mico_os.training.training_data import Learned, TrainingData

_PRICED_DOCUMENTS_PER_SHARD = 200


def fit(data: TrainingData) -> Learned:
    documents = len(data.documents)
    sample = data.rng("prices").permutation(documents)[: _PRICED_DOCUMENTS_PER_SHARD * data.shards]

    def choose(scores: Array) -> Array:
        # A sample sets the prices nearly as well, and far sooner. Queries pay them too, to stay with their documents.
        return nearest(scores - assign_within(scores[sample], capacity(len(sample), data.shards))[1])

    def place(scores: Array) -> Array:
        return assign_within(scores, capacity(documents, data.shards))[0]

    return fit_kmeans(data, choose, place)._replace(size_cap=SIZE_CAP)
