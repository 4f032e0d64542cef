"""A corpus as term counts: analysed once, kept in a temporary file, and replayed as BM25 scores."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

from mico_os.model.bm25 import inverse_frequency, saturation
from mico_os.records import Document, TextField
from mico_os.running.progress import Progress
from mico_os.running.spill import SpillFile, joined, memory_sized_slices
from mico_os.running.threads import in_threads
from mico_os.text.counting import Array, Numbering, TermCounts
from mico_os.training.matrices import Matrix, as_matrix

_BATCH_DOCUMENTS, _BATCH_CHARACTERS = 8192, 4_000_000
# A field with fewer distinct words than this share of the richest field's holds labels, not titles.
_LEAD_VOCABULARY = 0.1
_KINDS = (np.int64, np.int32, np.int32, np.int64)  # of the arrays of TermCounts
_Result = TypeVar("_Result")


def bounded_batches(documents: Iterable[Document]) -> Iterator[list[Document]]:
    batch: list[Document] = []
    characters = 0
    for document in documents:
        batch.append(document)
        characters += sum(map(len, document.texts)) + len(document.vector)
        if len(batch) == _BATCH_DOCUMENTS or characters > _BATCH_CHARACTERS:
            yield batch
            batch, characters = [], 0
    if batch:
        yield batch


class CountedCorpus:
    """Add every batch first; then read as often as needed, from any number of threads."""

    def __init__(self, vocabulary: Numbering, text_fields: Sequence[TextField]) -> None:
        self.vocabulary = vocabulary
        self.text_fields = text_fields = text_fields or [TextField("")]  # a corpus without text has one empty field
        self.size = 0
        self.parts: list[slice] = []  # the positions of each batch's documents
        self._frequencies = np.zeros((len(text_fields), 0), np.int64)
        self._idf: tuple[tuple[int, int], Array] | None = None  # with the documents and terms that it was made for
        self._documents = [0] * len(text_fields)
        self._tokens = [0] * len(text_fields)
        self._file = SpillFile()
        self._stored: list[list[list[tuple[int, int, np.dtype[Any]]]]] = []  # by batch, field and array
        self.close = self._file.close

    def add(self, documents: Sequence[Document]) -> None:
        fields = list(map(self.vocabulary.count, zip(*(each.texts for each in documents), strict=True)))
        if len(self.vocabulary) > self._frequencies.shape[1]:
            self._widen(2 * len(self.vocabulary))
        for at, field in enumerate(fields):
            np.add.at(self._frequencies[at], field.terms, 1)
        self._store(fields)

    def _store(self, fields: Sequence[TermCounts]) -> None:
        self._stored.append([])
        for at, field in enumerate(fields):
            self._documents[at] += int(np.count_nonzero(field.lengths))
            self._tokens[at] += int(field.lengths.sum())
            small = [array.astype(np.min_scalar_type(array.max(initial=0))) for array in field]
            self._stored[-1].append([(self._file.append(array), len(array), array.dtype) for array in small])
        self.parts.append(slice(self.size, self.size + len(fields[0].lengths)))
        self.size = self.parts[-1].stop

    def _widen(self, width: int) -> None:
        if width > self._frequencies.shape[1]:
            self._frequencies = np.pad(self._frequencies, ((0, 0), (0, width - self._frequencies.shape[1])))

    def frequencies(self) -> Array:
        """(fields, terms): the documents that hold each term."""
        self._widen(len(self.vocabulary))
        return self._frequencies[:, : len(self.vocabulary)]

    def term_slices(self) -> Iterator[slice]:
        """All term numbers, in slices whose values fit in memory."""
        return memory_sized_slices(len(self.vocabulary), 32 * len(self.text_fields))

    def field_idf(self) -> Array:
        """(fields, terms), times each field's weight."""

        def of_terms(terms: slice) -> list[Array]:
            columns = zip(self.text_fields, self.frequencies()[:, terms], self._documents, strict=True)
            rows = [field.weight * inverse_frequency(held, total) for field, held, total in columns]
            return [np.array(rows, np.float32).T]

        counted = self.size, len(self.vocabulary)
        if self._idf is None or self._idf[0] != counted:
            self._idf = counted, joined(map(of_terms, self.term_slices()))[0].T
        return self._idf[1]

    def mean_lengths(self) -> Array:
        means: Array = np.maximum(self._tokens, 1) / np.maximum(self._documents, 1)
        return means

    def lengths_by_shard(self, assignment: Array, shards: int) -> tuple[Array, Array]:
        """Each is (fields, shards): the documents that have a term in the field, and their tokens."""
        documents, tokens = np.zeros((2, len(self.text_fields), shards), np.int64)
        for part, fields in zip(self.parts, self._stored, strict=True):
            for at, (*_, stored) in enumerate(fields):
                lengths = self._file.read(*stored).astype(np.int64)
                documents[at] += np.bincount(assignment[part][lengths > 0], minlength=shards)
                np.add.at(tokens[at], assignment[part], lengths)
        return documents, tokens

    def counts_of(self, batch: int) -> list[TermCounts]:
        return [
            TermCounts(*(self._file.read(*stored).astype(kind) for stored, kind in zip(field, _KINDS, strict=True)))
            for field in self._stored[batch]
        ]

    def field_scores_of(self, batch: int) -> list[Matrix]:
        """For each field, the (documents, terms) BM25 scores of one batch."""
        idf, means, fields = self.field_idf(), self.mean_lengths(), self.counts_of(batch)
        values = [saturation(field, means[at]) * idf[at][field.terms] for at, field in enumerate(fields)]
        return [as_matrix(field, idf.shape[1], own) for field, own in zip(fields, values, strict=True)]

    def scores_of(self, batch: int) -> Matrix:
        """The same, summed over the fields."""
        first, *others = self.field_scores_of(batch)
        return sum(others, first)

    def counts(self) -> Iterator[list[TermCounts]]:
        return map(self.counts_of, range(len(self.parts)))

    def scores(self) -> Iterator[tuple[slice, Matrix]]:
        """Each batch's positions and scores."""
        scores = self.each_batch(self.scores_of)
        return Progress("scoring documents", len(self.parts)).over(zip(self.parts, scores, strict=True))

    def each_batch(self, work: Callable[[int], _Result]) -> Iterator[_Result]:
        """What `work` makes of each batch's number, in order. It runs on all cores."""
        self.field_idf()  # once, and not in each thread
        return in_threads(work, range(len(self.parts)))

    def lead_field(self) -> int:
        """The shortest of the fields that most documents have: a title or a name, but no brand or category."""
        common = np.array(self._documents) >= max(self._documents) / 2
        terms = np.sum([np.count_nonzero(self.frequencies()[:, each], axis=1) for each in self.term_slices()], 0)
        varied = terms >= _LEAD_VOCABULARY * terms[common].max()
        return int(np.where(common & varied, self.mean_lengths(), np.inf).argmin())
