"""What a client knows of each field's terms: the build's counts, and what the journal has added since.

A set of shards is an int with one bit a shard, since a search joins hundreds of such sets.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from math import log
from typing import NamedTuple

import numpy as np

from mico_os.generations.bundle import Bundle
from mico_os.generations.journal.entry import Intent, News
from mico_os.generations.value_terms import ID_FIELD
from mico_os.text.counting import Array
from mico_os.text.shard_frequencies import CountedField
from mico_os.text.sorted_keys import SortedKeys

# A term in at most this many documents is rare: they fit one page, so each of them is likely to be a top hit.
RARE_DOCUMENTS = 10
_CACHED_TERMS = 40_000  # of all fields together, at about 800 bytes each
_MOST_FRESH_TERMS = 500_000  # what a client keeps in memory until the next sync, at about 200 bytes each
# Replaced documents leave the engine's counts unannounced, so a correction larger than this may be well off.
_TOLERATED_DILUTION = 0.2
_NO_SHARDS, _NO_DOCUMENTS = memoryview(b""), np.zeros(0, np.uint32)


def mask_of(shards: Iterable[int]) -> int:
    return sum({1 << shard for shard in shards})


def shards_in(mask: int) -> list[int]:
    return [shard for shard in range(mask.bit_length()) if mask >> shard & 1]


def idf(documents: int, frequency: int) -> float:
    return log(1 + (documents - frequency + 0.5) / (frequency + 0.5))


class TermStats(NamedTuple):
    """A term in one field, as the build counted it."""

    term: str
    key: int
    built: int  # the shards that held it
    shards: memoryview  # the same, in rising order, in 16 bits each
    frequencies: memoryview  # for each of those, the documents that did, in 32 bits
    documents: int
    postings: Array | None  # those documents' numbers, where they are listed

    def frequency(self, shard: int) -> int:
        if not self.built >> shard & 1:
            return 0
        return self.frequencies[(self.built & (1 << shard) - 1).bit_count()]


def frequency_table(terms: Sequence[TermStats], shards: int) -> Array:
    """(terms, shards): the documents that hold each."""
    table = np.zeros((len(terms), shards))
    columns = np.frombuffer(b"".join([each.shards for each in terms]), np.uint16)
    rows = np.arange(len(terms)).repeat([len(each.shards) for each in terms]) if len(terms) > 1 else 0
    if len(columns):
        table[rows, columns] = np.frombuffer(b"".join([each.frequencies for each in terms]), np.int32)
    return table


class FieldStatistics:
    def __init__(self, counted: CountedField, cached: Callable[["FieldStatistics", str], TermStats]) -> None:
        self.counted = counted
        table = counted.table
        self._keys = SortedKeys(table.keys)
        self._starts, self._shards, self._frequencies = table.starts.data, table.shards.data, table.frequencies.data
        # A shard that lacks a field can only match through a live write: count that one document.
        self.documents = [max(count, 1) for count in table.documents.tolist()]
        self.corpus_documents = max(int(table.documents.sum()), 1)
        self.tokens = round(self.corpus_documents * counted.mean_length)
        self.shards_with_unknown_terms = 0  # they gained terms that the journal could not list
        self.fresh: dict[int, int] = {}  # for each term key, the shards that have gained it
        self.fresh_terms: list[str] = []  # those that no shard held
        self.diluting: dict[int, dict[int, int]] = {}  # by term key and shard, new documents that lack the term
        self.diluted_terms: set[int] = set()  # the keys of terms that are too diluted to correct
        self.stats_of = functools.partial(cached, self)

    def uncached_stats_of(self, term: str) -> TermStats:
        return self._look_up(term, self.counted.key_of(term))

    def was_built_with(self, term: str) -> bool:
        return self._keys.find(self.counted.key_of(term)) >= 0

    def _look_up(self, term: str, key: int) -> TermStats:
        if (at := self._keys.find(key)) < 0:
            return TermStats(term, key, 0, _NO_SHARDS, _NO_SHARDS, 0, _NO_DOCUMENTS if self.counted.postings else None)
        entries = slice(self._starts[at], self._starts[at + 1])
        shards, frequencies = self._shards[entries], self._frequencies[entries]
        listed = None
        if (lists := self.counted.postings) and (starts := lists.postings_starts.data)[at] < starts[at + 1]:
            listed = lists.postings[starts[at] : starts[at + 1]]
        built = sum([1 << shard for shard in shards])
        return TermStats(term, key, built, shards, frequencies, sum(frequencies), listed)

    def shards_with(self, stats: TermStats) -> int:
        """The shards that may hold a term now."""
        return stats.built | self.fresh.get(stats.key, 0) | self.shards_with_unknown_terms

    def holds(self, stats: TermStats, shards: int) -> bool:
        """Whether one of the shards is known to hold a term."""
        return bool((stats.built | self.fresh.get(stats.key, 0)) & shards)

    def corpus_idf(self, documents: int) -> float:
        return idf(self.corpus_documents, documents or 1)

    def shard_idf(self, stats: TermStats, shard: int) -> float:
        documents = self.documents[shard]
        if self.diluting and stats.key in self.diluting:
            documents += self.diluting[stats.key].get(shard, 0)
        # As `idf` of `stats.frequency`, in one call: this runs for every term in every branch.
        built = stats.built
        frequency = stats.frequencies[(built & (1 << shard) - 1).bit_count()] if built >> shard & 1 else 1
        return log(1 + (documents - frequency + 0.5) / (frequency + 0.5))

    def gain(self, terms: Iterable[str | int], shard: int) -> None:
        for term in terms:
            key = term if isinstance(term, int) else self.counted.key_of(term)
            if isinstance(term, str) and key not in self.fresh and self._keys.find(key) < 0:
                self.fresh_terms.append(term)
            self.fresh[key] = self.fresh.get(key, 0) | 1 << shard

    def dilute(self, key: int, shard: int, documents: int) -> None:
        """A term that most of a shard holds has an IDF near zero there. New documents without it multiply that."""
        counts = self.diluting.setdefault(key, {})
        counts[shard] = counts.get(shard, 0) + documents
        lacked_at_build = self.documents[shard] - self._look_up("", key).frequency(shard)
        if counts[shard] > _TOLERATED_DILUTION * (lacked_at_build + 0.5):
            self.diluted_terms.add(key)


class DocumentChanges:
    """For each shard, how many documents may have come and gone since its terms were counted."""

    def __init__(self, shards: int) -> None:
        self.added, self.removed = np.zeros(shards), np.zeros(shards)
        # 0 for a shard that may have been written to while it was counted. Then only its text terms' counts are close.
        self.is_checked: Array = np.ones(shards)
        self.any = self.are_unknown = False


class Statistics:
    """One thread adds entries while others read, so sets that are walked are replaced, never changed."""

    def __init__(self, bundle: Bundle) -> None:
        cached = functools.lru_cache(_CACHED_TERMS)(FieldStatistics.uncached_stats_of)
        self.fields = {name: FieldStatistics(counted, cached) for name, counted in bundle.fields.items()}
        self.sizes, self.changes = np.array(bundle.sizes, float), DocumentChanges(len(bundle.sizes))
        self.every_shard = (1 << len(bundle.sizes)) - 1
        self.new_fields: frozenset[str] | None = frozenset()  # None where they are not known
        self.fresh_words: dict[int, int] = {}  # format 1: for the key of a rare word, the shards that gained it
        self._text_fields = [each.name for each in bundle.schema.text_fields]
        self._room = _MOST_FRESH_TERMS

    def add(self, news: News) -> None:
        for key, shard in news.words:
            self.fresh_words[key] = self.fresh_words.get(key, 0) | 1 << shard
        for name, *dilution in news.dilutions:
            if field := self.fields.get(self._text_fields[name] if isinstance(name, int) else name):
                field.dilute(*dilution)
        if news.arrivals is None:
            self.changes.are_unknown = True
            for field in self.fields.values():
                field.shards_with_unknown_terms = self.every_shard
        for name, shard, terms in news.arrivals or ():
            if terms is None or len(terms) > self._room:
                self.fields[name].shards_with_unknown_terms |= 1 << shard
            else:
                self._room -= len(terms)
                self.fields[name].gain(terms, shard)
        known, new = self.new_fields, news.new_fields
        self.new_fields = None if known is None or new is None else known.union(new)

    def add_writes(self, intents: Iterable[Intent], before_counting_ended: bool) -> None:
        changes, ids = self.changes, self.fields.get(ID_FIELD)
        for intent in intents:
            changes.any = True
            counted_in = (
                self.every_shard if before_counting_ended or not ids else ids.uncached_stats_of(intent.id).built
            )
            for shard in (each for each in intent.shards if each < len(self.sizes)):
                changes.added[shard] += intent.action != "delete" or before_counting_ended
                changes.removed[shard] += counted_in >> shard & 1
                changes.is_checked[shard] *= not before_counting_ended

    def id_holders(self, identifier: str) -> int | None:
        """The shards that may hold a document. None where only a search can tell."""
        field = self.fields.get(ID_FIELD)
        return (
            None
            if field is None or field.shards_with_unknown_terms
            else field.shards_with(field.uncached_stats_of(identifier))
        )

    @property
    def has_unsure_terms(self) -> bool:
        return any(field.diluted_terms for field in self.fields.values())
