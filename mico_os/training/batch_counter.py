"""Counts the terms of a corpus, batch by batch. It runs in worker processes, so it imports little."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mico_os.model.model import document_keys_of
from mico_os.records import Document
from mico_os.running.limits import spill_budget
from mico_os.text.analyzer import analyzer_for
from mico_os.text.counting import Array, TermCounts, Vocabulary, count_sequences

# What remembering one term or one chunk of text takes, with room for the dictionaries to double.
_BYTES_PER_ENTRY = 256


class CountedBatch(NamedTuple):
    """Terms are numbered by their place in `term_keys`, so the counts do not depend on which worker made them."""

    document_keys: Array
    term_keys: Array  # sorted
    fields: list[TermCounts]
    frequencies: list[Array]  # for each field and term, the documents that hold it
    spelled_keys: Array  # of the terms for which this counter has found its best word so far
    spellings: list[str]


class _Respelling(Vocabulary):
    def __init__(self, language: str) -> None:
        super().__init__(analyzer_for(language))
        self.respelled: set[int] = set()

    def add(self, term: str, word: str) -> int:
        number = super().add(term, word)
        if self.words[number] == word:
            self.respelled.add(number)
        return number


class BatchCounter:
    """Its vocabulary is only a cache, and is dropped when it has grown past the budget."""

    def __init__(self, language: str) -> None:
        self._language, self._most_entries = language, spill_budget() // _BYTES_PER_ENTRY
        self._vocabulary: _Respelling | None = None

    def __call__(self, batch: Sequence[tuple[str, tuple[str, ...], bytes]]) -> CountedBatch:
        """`batch` has each document's id, texts and vector."""
        if self._vocabulary is None or self._vocabulary.entries > self._most_entries:
            self._vocabulary = _Respelling(self._language)
        vocabulary = self._vocabulary
        columns = [vocabulary.sequences(column) for column in zip(*(texts for _, texts, _ in batch), strict=True)]
        is_held = np.zeros(len(vocabulary), bool)
        for terms, _ in columns:
            is_held[terms] = True
        keys, places = np.unique(vocabulary.keys(np.flatnonzero(is_held)), return_inverse=True)
        numbers = np.zeros(len(vocabulary), np.int32)
        numbers[is_held] = places
        fields = [count_sequences(numbers[terms], rows, len(batch)) for terms, rows in columns]
        respelled, vocabulary.respelled = list(vocabulary.respelled), set()
        return CountedBatch(
            document_keys_of(Document(identifier, texts, {}, vector) for identifier, texts, vector in batch),
            keys,
            fields,
            [np.bincount(field.terms, minlength=len(keys)).astype(np.int32) for field in fields],
            vocabulary.keys(np.array(respelled, np.intp)),
            [vocabulary.words[term] for term in respelled],
        )
