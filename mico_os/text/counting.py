"""Term counts of many texts at once, as compressed sparse rows."""

import abc
import itertools
from array import array
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mico_os.records import Document
from mico_os.text.analyzer import Analyzer, term_key
from mico_os.text.tokenizer import split_chunks, split_words

Array = NDArray[Any]

KEY_SPAN = 1 << 63  # the keys of terms are spread evenly below this
_MAX_CACHED_CHUNKS = 2_000_000


class TermCounts(NamedTuple):
    """Text i holds the terms `terms[starts[i]:starts[i + 1]]`, in rising order, each `counts` times."""

    starts: Array
    terms: Array
    counts: Array
    lengths: Array

    @property
    def rows(self) -> Array:
        """For each entry of `terms`, the number of its text."""
        return np.repeat(np.arange(len(self.lengths)), np.diff(self.starts))


class CountedDocuments(NamedTuple):
    documents: Sequence[Document]
    fields: list[TermCounts]
    keys: Callable[[Array], Array]  # gives the `term_key` of each term number


def expand_ranges(starts: Array, sizes: Array) -> Array:
    """The ranges `start .. start + size`, end to end."""
    ends = np.cumsum(sizes)
    spread: Array = np.repeat(starts - ends + sizes, sizes)
    return spread + np.arange(len(spread))


def count_sequences(terms: Array, rows: Array, texts: int) -> TermCounts:
    """From term numbers, and the number of the text that each stands in."""
    pairs, counts = np.unique(rows << 32 | terms, return_counts=True)
    return TermCounts(
        np.searchsorted(pairs >> 32, np.arange(texts + 1)),
        (pairs & 0xFFFFFFFF).astype(np.int32),
        counts.astype(np.int32),
        np.bincount(rows, minlength=texts),
    )


def count_few(analyzer: Analyzer, documents: Sequence[Document]) -> CountedDocuments:
    """For a batch of writes, through the analyzer's cache. A corpus would only churn that, and takes a Vocabulary."""
    texts = [
        analyzer.words(text) for column in zip(*(each.texts for each in documents), strict=True) for text in column
    ]
    keys, terms = np.unique(np.array([word.key for words in texts for word in words], np.int64), return_inverse=True)
    fields, rows = np.divmod(np.arange(len(texts)).repeat(list(map(len, texts))), len(documents))
    of_fields = (fields == field for field in range(len(texts) // len(documents)))
    return CountedDocuments(
        documents, [count_sequences(terms[own], rows[own], len(documents)) for own in of_fields], keys.take
    )


def spelling_rank(word: str) -> tuple[int, str]:
    """A term is shown as the highest of its words: the shortest, and then the one in lower case."""
    return -len(word), word


class Numbering(abc.ABC):
    """Gives terms the numbers from 0 up to its length."""

    analyzer: Analyzer

    @abc.abstractmethod
    def __len__(self) -> int: ...

    @abc.abstractmethod
    def keys(self, terms: Array | None = None) -> Array:
        """The `term_key` of the given term numbers, or of all."""

    @abc.abstractmethod
    def key_order(self) -> Array | None:
        """The term numbers in the order of their keys. None where that is how they are numbered."""

    @abc.abstractmethod
    def spell(self, keys: Array) -> list[str]:
        """For each of these term keys, a word to show."""

    @abc.abstractmethod
    def sequences(self, texts: Sequence[str]) -> tuple[Array, Array]:
        """All term numbers in reading order, and the number of the text that each stands in."""

    def count(self, texts: Sequence[str]) -> TermCounts:
        return count_sequences(*self.sequences(texts), len(texts))


class _Chunks(dict[str, int]):
    """Numbers each distinct white-space chunk and keeps its terms, so that each is analysed once."""

    def __init__(self, vocabulary: "Vocabulary") -> None:
        self.vocabulary = vocabulary
        self.starts = array("q", [0])
        self.terms = array("i")

    def __missing__(self, chunk: str) -> int:
        vocabulary = self.vocabulary
        for word in split_words(chunk):
            if term := vocabulary.analyzer.term(word):
                self.terms.append(vocabulary.add(term, word))
        self.starts.append(len(self.terms))
        number = self[chunk] = len(self)
        return number


class Vocabulary(Numbering):
    """Numbers terms in the order first seen. It grows as it counts, and is for one thread."""

    def __init__(self, analyzer: Analyzer) -> None:
        self.analyzer = analyzer
        self.numbers: dict[str, int] = {}
        self.words: list[str] = []  # for each term, the shortest word seen that gives it
        self._keys = array("q")
        self._chunks = _Chunks(self)

    def __len__(self) -> int:
        return len(self.words)

    @property
    def entries(self) -> int:
        """The terms and the chunks of text that it remembers."""
        return len(self.words) + len(self._chunks)

    def add(self, term: str, word: str) -> int:
        number = self.numbers.setdefault(term, len(self.words))
        if number == len(self.words):
            self.words.append(word)
            self._keys.append(term_key(term))
        elif spelling_rank(word) > spelling_rank(self.words[number]):
            self.words[number] = word
        return number

    def keys(self, terms: Array | None = None) -> Array:
        keys = np.frombuffer(self._keys, np.int64)
        return keys.copy() if terms is None else keys[terms]

    def key_order(self) -> Array:
        return np.argsort(self.keys())

    def spell(self, keys: Array) -> list[str]:
        order = self.key_order()
        return [self.words[term] for term in order[self.keys(order).searchsorted(keys)].tolist()]

    def sequences(self, texts: Sequence[str]) -> tuple[Array, Array]:
        if len(self._chunks) > _MAX_CACHED_CHUNKS:
            self._chunks = _Chunks(self)
        split = list(map(split_chunks, texts))
        chunks = np.fromiter(map(self._chunks.__getitem__, itertools.chain.from_iterable(split)), np.int64)
        starts = np.frombuffer(self._chunks.starts, np.int64)
        first = starts[chunks]
        sizes = starts[chunks + 1] - first
        terms = np.frombuffer(self._chunks.terms, np.int32)[expand_ranges(first, sizes)]
        return terms, np.repeat(np.repeat(np.arange(len(texts)), np.fromiter(map(len, split), np.int64)), sizes)
