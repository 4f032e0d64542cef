"""The input and the output of a training method."""

import functools
import zlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import sparse

from mico_os.inputs import QueryLog
from mico_os.model.bm25 import inverse_frequency
from mico_os.model.model import query_keys_of
from mico_os.model.towers import Tower
from mico_os.records import Document, TextField
from mico_os.text.analyzer import analyzer_for
from mico_os.text.counting import Array, Vocabulary
from mico_os.training.counted_corpus import CountedCorpus, bounded_batches
from mico_os.training.exhaustive_search import best_postings, hit_matrix, top_documents
from mico_os.training.matrices import Matrix, as_matrix, row_sums, scale_rows, with_values
from mico_os.training.relevance import PAGE_SIZE
from mico_os.training.sampled_queries import draw_queries
from mico_os.training.settings import Settings

if TYPE_CHECKING:
    from mico_os.training.vectors.sample import VectorSample

_MAX_HELD_OUT, _MAX_FITTED = 3000, 300_000  # logged queries
_QUERY_CELLS = 32_000_000  # queries x shards
_MIN_TO_SPLIT = 20  # of a log with fewer queries, none is held out
_POSTINGS_BUDGET = 1e9  # the postings that one call of `top` may visit before it turns approximate


class Learned(NamedTuple):
    assignment: Array  # a shard for each of `data.documents`
    router: Tower
    document_tower: Tower  # may be the router itself
    size_cap: float | None = None  # the largest shard over the mean, to hold for documents placed later too


class Queries(NamedTuple):
    texts: list[str]
    counts: Matrix  # (queries, terms)
    links: Matrix  # (queries, documents), weighted; a row may be empty

    def take(self, rows: Array) -> "Queries":
        return Queries([self.texts[row] for row in rows], self.counts[rows], self.links[rows])

    def linked(self) -> "Queries":
        return self.take(np.flatnonzero(np.diff(self.links.indptr)))


def tf_idf(counts: Matrix, idf: Array) -> Matrix:
    """Rows of (1 + log count) * idf, of unit length: what a DenseTower reads."""
    weighted = with_values(counts, (1 + np.log(counts.data)) * idf[counts.indices])
    return scale_rows(weighted, np.maximum(row_sums(weighted.power(2)), 1e-12) ** -0.5)


class TrainingData:
    """The documents to fit on and the log, as sparse matrices over one vocabulary.

    `log` is for fitting. `held_out` is for stopping, choosing and calibrating alone. Either may be empty.
    """

    def __init__(
        self,
        documents: Sequence[Document],
        text_fields: Sequence[TextField],
        log: QueryLog | None,
        *,
        shards: int,
        language: str,
        seed: int,
        settings: Settings,
        vectors: "VectorSample | None" = None,
    ) -> None:
        self.vectors, self.ranked_by = vectors, log.ranked_by if log else "both"
        self.documents, self.shards, self.seed, self.settings = documents, shards, seed, settings
        self.analyzer = analyzer_for(language)
        self.vocabulary = Vocabulary(self.analyzer)
        self.counted = CountedCorpus(self.vocabulary, text_fields)
        for batch in bounded_batches(documents):
            self.counted.add(batch)
        self._position_of = {document.id: position for position, document in enumerate(documents)}
        self._real_hits = log.hits if log else {}
        self.log, self.held_out = self._split(log or QueryLog([], [], 0, 0))
        width = len(self.vocabulary)
        self.keys = self.vocabulary.keys()
        batches = [[as_matrix(field, width) for field in fields] for fields in self.counted.counts()]
        self.counts: Matrix = sparse.vstack([sum(fields[1:], fields[0]) for fields in batches], "csr")
        self.lead_counts: Matrix = sparse.vstack([fields[self.counted.lead_field()] for fields in batches], "csr")
        self.scores: Matrix = sparse.vstack([scores for _, scores in self.counted.scores()], "csr")
        self.frequencies = np.bincount(self.counts.indices, minlength=width)
        self.idf = inverse_frequency(self.frequencies, len(documents))

    def _split(self, log: QueryLog) -> tuple[Queries, Queries]:
        texts = list(dict.fromkeys([*log.queries, *(link.query for link in log.links)]))
        # Spellings that differ in case or spacing alone are one query, so that none is on both sides.
        _, firsts, rows = np.unique(query_keys_of(texts), return_index=True, return_inverse=True)
        row_of = dict(zip(texts, rows.tolist(), strict=True))
        position_of = self._position_of
        links = [link for link in log.links if link.doc_id in position_of and link.weight > 0]
        cells = np.array([(row_of[link.query], position_of[link.doc_id]) for link in links], np.int32).reshape(-1, 2)
        weights = np.array([link.weight for link in links], np.float32)
        matrix = sparse.csr_array((weights, (cells[:, 0], cells[:, 1])), (len(firsts), len(self.documents)))
        order = self.rng("split").permutation(len(firsts))
        reserved = np.isin(order, [row_of[text] for text in log.held_out if text in row_of])
        order = np.append(order[reserved], order[~reserved])
        order = order[: _MAX_HELD_OUT + min(_MAX_FITTED, _QUERY_CELLS // self.shards)]
        kept = [texts[first] for first in firsts[order]]
        counts = self.vocabulary.count(kept)
        queries = Queries(kept, as_matrix(counts, len(self.vocabulary)), matrix[order])
        held = min(len(kept) // 10, _MAX_HELD_OUT) if len(kept) >= _MIN_TO_SPLIT else 0
        held = max(held, int(reserved.sum()))
        return queries.take(np.arange(held, len(kept))), queries.take(np.arange(held))

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each purpose, so that one step's draws do not shift another's."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])

    @functools.cached_property
    def postings(self) -> Matrix:
        return self.scores.T.tocsr()

    def top(self, counts: Matrix) -> Array:
        """Each query's BM25 top 10, padded with -1. Exact, unless that would take too long."""
        return top_documents(counts, best_postings(self.postings, counts, _POSTINGS_BUDGET), PAGE_SIZE)[0]

    def hits(self, counts: Matrix) -> Matrix:
        return hit_matrix(self.top(counts), len(self.documents))

    def wanted(self, queries: Queries) -> Matrix:
        """Each query's top 10: the real one where an index was asked, else that of BM25."""
        positions = self.top(queries.counts)
        for row, text in enumerate(queries.texts if self._real_hits else ()):
            ids = (key for key, _ in self._real_hits.get(text, ()))
            if real := [self._position_of[key] for key in ids if key in self._position_of][:PAGE_SIZE]:
                positions[row] = real + [-1] * (PAGE_SIZE - len(real))
        return hit_matrix(positions, len(self.documents))

    def draw(self, count: int, purpose: str, *, strays: float = 0) -> Matrix:
        """The counts of queries whose words are drawn from a document by tf x idf."""
        weights = with_values(self.counts, self.counts.data * self.idf[self.counts.indices])
        return draw_queries(weights, count, self.rng(purpose), strays=strays)

    def texts_of(self, counts: Matrix) -> list[str]:
        words, bounds = [self.vocabulary.words[term] for term in counts.indices.tolist()], counts.indptr.tolist()
        return [" ".join(words[bounds[row] : bounds[row + 1]]) for row in range(counts.shape[0])]

    def sample_queries(self, count: int, purpose: str) -> Queries:
        """Queries of 2 to 5 words of a document, each linked to its BM25 top 10."""
        counts = self.draw(count, purpose)
        return Queries(self.texts_of(counts), counts, self.hits(counts))

    @functools.cached_property
    def pairs(self) -> tuple[Queries, Queries]:
        """Linked queries to fit and to validate on: the log's, and sampled ones where it has none."""
        fitted, held_out = self.log.linked(), self.held_out.linked()
        if fitted.texts:
            return fitted, held_out if held_out.texts else fitted
        count = min(max(len(self.documents), 30_000), 20 * len(self.documents))
        return self.sample_queries(count, "pairs"), self.sample_queries(min(count, 2000), "validation")
