"""Where each judged document would rank under any choice of shards, worked out without searching again."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mico_os.evaluation.ranking_quality import DEPTH, Grades, Ideal, compare_quality, quality_of_gains
from mico_os.records import Json
from mico_os.text.counting import Array
from mico_os.training.counted_corpus import CountedCorpus
from mico_os.training.matrices import Matrix, as_matrix

MAX_PAIRS = 100_000  # of a query and a document. Each takes a byte for each shard
_QUERIES_AT_ONCE = 256
_TIE_TOLERANCE = 1e-6  # one sum of single-precision scores differs so much by the order of its terms


class Judged(NamedTuple):
    """The queries that have a relevant document. The last three arrays have an entry for each such document."""

    rows: Array  # their places among the test queries
    words: Matrix
    ideal: Ideal
    queries: Array  # places in `rows`, ascending
    documents: Array
    grades: Array

    @classmethod
    def of(
        cls,
        counted: CountedCorpus,
        queries: Sequence[str],
        judgments: Mapping[str, Grades],
        positions: Mapping[str, int],
    ) -> "Judged":
        rows = np.array([row for row, query in enumerate(queries) if query in judgments], np.int64)
        rows = np.random.default_rng(0).permutation(rows)
        sizes = np.array([len(judgments[queries[row]]) for row in rows], np.int64)
        rows = np.sort(rows[sizes.cumsum() - sizes < MAX_PAIRS])
        grades = [judgments[queries[row]] for row in rows]
        return cls(
            rows,
            as_matrix(counted.vocabulary.count([queries[row] for row in rows]), len(counted.vocabulary)),
            Ideal.of(grades),
            np.repeat(np.arange(len(rows)), [len(own) for own in grades]),
            np.array([positions[key] for own in grades for key in own], np.int64),
            np.array([grade for own in grades for grade in own.values()]),
        )


class JudgedRanks:
    """A document's rank is the number of better ones in the searched shards. Of equals, the earlier is better."""

    def __init__(self, judged: Judged, counted: CountedCorpus, assignment: Array, shards: int) -> None:
        self._judged, self._homes = judged, assignment[judged.documents]
        self._scores = np.zeros(len(judged.documents))
        self._better = np.zeros((len(judged.documents), shards), np.uint8)  # by shard, counted up to DEPTH
        if len(judged.rows):
            for part, scores in counted.scores():
                pairs = np.flatnonzero((judged.documents >= part.start) & (judged.documents < part.stop))
                own = scores[judged.documents[pairs] - part.start]
                self._scores[pairs] = judged.words[judged.queries[pairs]].multiply(own).sum(axis=1)
            for part, scores in counted.scores():
                self._count_better(scores.T.tocsr(), part.start, assignment)
        self._exhaustive = self._quality(self._better.sum(axis=1), np.ones(len(self._homes), bool))

    def _count_better(self, postings: Matrix, start: int, assignment: Array) -> None:
        judged, better = self._judged, self._better
        # A document that is past the page in its own shard can be on no page.
        is_open = (self._scores > 0) & (better[np.arange(len(better)), self._homes] < DEPTH)
        for first in range(0, len(judged.rows), _QUERIES_AT_ONCE):
            matches = judged.words[first : first + _QUERIES_AT_ONCE] @ postings
            low, high = np.searchsorted(judged.queries, [first, first + _QUERIES_AT_ONCE])
            for pair in low + np.flatnonzero(is_open[low:high]):
                row, own = judged.queries[pair] - first, self._scores[pair]
                span = slice(matches.indptr[row], matches.indptr[row + 1])
                rivals = np.flatnonzero(matches.data[span] >= own * (1 - _TIE_TOLERANCE))
                if len(rivals):
                    scores, documents = matches.data[span][rivals], matches.indices[span][rivals] + start
                    ahead = documents[(scores > own * (1 + _TIE_TOLERANCE)) | (documents < judged.documents[pair])]
                    counts = np.bincount(assignment[ahead], minlength=better.shape[1])
                    better[pair] = np.minimum(better[pair] + counts, DEPTH)

    def _quality(self, ranks: Array, is_searched: Array) -> Array:
        judged = self._judged
        shown = is_searched & (self._scores > 0) & (ranks < DEPTH)
        gains = np.zeros((len(judged.rows), DEPTH))
        gains[judged.queries[shown], ranks[shown]] = judged.grades[shown]
        return quality_of_gains(gains, judged.ideal)

    def of_selection(self, searched: Array) -> Json:
        """`searched` has a mark on each shard that is chosen for a test query."""
        marks = searched[self._judged.rows[self._judged.queries]]
        ranks = self._better.sum(axis=1, where=marks)
        return compare_quality(self._quality(ranks, marks[np.arange(len(marks)), self._homes]), self._exhaustive)

    def of_first(self, order: Array) -> Iterator[Json]:
        """For each N, of the first N shards of each query's order."""
        rows, pairs = self._judged.rows[self._judged.queries], np.arange(len(self._homes))
        ranks, is_searched = np.zeros(len(pairs), np.int64), np.zeros(len(pairs), bool)
        for shards in order.T:
            ranks += self._better[pairs, shards[rows]]
            is_searched |= shards[rows] == self._homes
            yield compare_quality(self._quality(ranks, is_searched), self._exhaustive)
