"""Places a document by the symmetric KL similarity of its words to each shard's (Kulkarni and Callan 2015)."""

import numpy as np

from mico_os.model.bm25 import merge_fields
from mico_os.model.towers import Tower, sum_rows
from mico_os.text.counting import Array, CountedDocuments
from mico_os.text.sorted_keys import find_keys

SMOOTHING = 0.1  # the background's share in a document's word probabilities


def log_ratios(probabilities: Array, background: Array) -> Array:
    """How far each probability stands above its smoothed floor. A word that is absent counts for nothing."""
    ratios: Array = np.log(np.where(probabilities > 0, probabilities / (SMOOTHING * background), 1))
    return ratios


def smoothed(shares: Array, background: Array) -> Array:
    return (1 - SMOOTHING) * shares + SMOOTHING * background


class KLTower(Tower):
    """For each of the sorted `keys`, its probability in each of the `centroids`, and its weight. It routes no query."""

    kind = "kl"

    def document_logits(self, batch: CountedDocuments) -> Array:
        rows, terms, counts = merge_fields(batch.fields, [field.counts for field in batch.fields])
        places = find_keys(self.arrays["keys"], batch.keys(terms))
        rows, counts, size = rows[places >= 0], counts[places >= 0], len(batch.documents)
        words, picks = np.unique(places[places >= 0], return_inverse=True)
        centroids, weights = self.arrays["centroids"][words], self.arrays["weights"][words][picks]
        background = centroids.mean(axis=1)
        own = smoothed(counts / np.bincount(rows, counts)[rows], background[picks])
        forward = sum_rows(centroids, picks, weights * log_ratios(own, background[picks]), rows, size)
        backward = sum_rows(log_ratios(centroids, background[:, None]), picks, weights * own, rows, size)
        logits: Array = forward + backward
        return logits
