"""What `auto` learns from: logged and sampled queries, each with the documents that it should find."""

import numpy as np
from scipy import sparse

from mico_os.training.auto import hyperparameters
from mico_os.training.auto.examples import HITS, LINKS, Edges, Examples
from mico_os.training.auto.lead_words import LeadWords
from mico_os.training.matrices import row_shares, with_values
from mico_os.training.sampled_queries import draw_queries
from mico_os.training.training_data import Queries, TrainingData

_SAMPLED_CELLS = 32_000_000  # queries x shards, which bounds the time of a round


def is_foreign(data: TrainingData) -> bool:
    """Whether the log speaks another language than the documents."""
    logged = np.bincount(data.log.counts.indices, minlength=len(data.keys))
    expected = logged.sum() * data.frequencies / max(data.frequencies.sum(), 1)
    native = np.minimum(logged, hyperparameters.OVERUSE * expected + (data.frequencies > 0))
    return bool(native.sum() < hyperparameters.NATIVE_SHARE * logged.sum())


class TrainingSet:
    """The first `tuning_count` of the `logged` examples fit the router's network. The others place the documents."""

    def __init__(self, data: TrainingData) -> None:
        self.data, self.foreign = data, is_foreign(data)
        self.logged, self.held_out = self._logged(data.log), self._logged(data.held_out)
        self.has_links = self.logged.targets[LINKS].nnz > 0
        documents = len(data.documents)
        count = min(
            max(int(hyperparameters.SAMPLED_PER_DOCUMENT * documents), hyperparameters.MIN_SAMPLED),
            hyperparameters.MAX_SAMPLED_PER_DOCUMENT * documents,
            hyperparameters.MAX_SAMPLED,
            _SAMPLED_CELLS // data.shards,
        )
        self._sampled = self._sample(count, "graph")
        self.tuning_count = min(int(self.logged.size * hyperparameters.TUNING_SHARE), hyperparameters.MAX_TUNING)
        self._in_graph = self.logged.take(slice(self.tuning_count, None))
        filling = max(
            self.tuning_count // 2, hyperparameters.SAMPLED_TUNING - hyperparameters.LOGGED_WORTH * self.tuning_count
        )
        self.tuning = self.logged.take(slice(self.tuning_count)).join(self._sample(min(count, filling), "tuning"))
        if self.held_out.size < hyperparameters.MIN_HELD_OUT:
            self.held_out = self.held_out.join(self._sample(min(count, hyperparameters.SAMPLED_HELD_OUT), "validation"))
        lead_words = LeadWords(data.lead_counts, self._in_graph)
        self.gates, self._families = lead_words.gates(), lead_words.families()

    def _logged(self, queries: Queries) -> Examples:
        return Examples(queries.counts, [row_shares(self.data.wanted(queries)), row_shares(queries.links)])

    def _sample(self, count: int, purpose: str) -> Examples:
        data = self.data
        titles = int(count * hyperparameters.TITLE_SHARE) if len(data.counted.text_fields) > 1 else 0
        lead = with_values(data.lead_counts, data.idf[data.lead_counts.indices])
        parts = [data.draw(count - titles, purpose), draw_queries(lead, titles, data.rng(f"{purpose} titles"))]
        counts = sparse.vstack(parts, "csr")
        hits = row_shares(data.hits(counts))
        return Examples(counts, [hits, sparse.csr_array(hits.shape, dtype=np.float32)])

    def edges(self, link_weight: float) -> Edges:
        logged, sampled, all_sampled = self._in_graph, self._sampled, max(self._sampled.size, 1)
        of_log = logged.targets[HITS] * hyperparameters.LOGGED_HITS_WEIGHT + logged.targets[LINKS] * link_weight
        parts = [
            Edges(logged.counts, of_log * (all_sampled / max(logged.size, hyperparameters.TRUSTED_LOG))),
            Edges(sampled.counts, sampled.targets[HITS]),
            Edges(self._families.counts, self._families.weights * (all_sampled * hyperparameters.FAMILY_WEIGHT)),
        ]
        return Edges(*(sparse.vstack(column, "csr").astype(np.float32) for column in zip(*parts, strict=True)))
