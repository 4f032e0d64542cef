"""Builds a field's statistics from each shard's counts, in temporary files once they are large."""

import itertools

import numpy as np
from xxhash import xxh3_64_intdigest

from mico_os.running.spill import KeyedRows, SpillFile, joined, starts_of
from mico_os.running.threads import in_threads
from mico_os.text.counting import KEY_SPAN, Array
from mico_os.text.shard_frequencies import CountedField, Frequencies, ShardTerms
from mico_os.text.term_list import TermList

# What one field may cost, since ids and n-grams have no natural bound. Past the first two limits its terms are kept as
# hashes alone, which serve all but prefixes and typos. Past the others it has no statistics.
MAX_SPELLED_TERMS, MAX_SPELLED_CHARACTERS = 2_000_000, 24_000_000
MAX_TEXT_ENTRIES, MAX_VALUE_ENTRIES = 64_000_000, 16_000_000  # pairs of a term and a shard


class FieldCounter:
    """Joins the shards' counts of one field. `lost` says that they are incomplete, or too many to keep.

    The counters of all fields may share a `file`, and with it one budget of memory.
    """

    def __init__(self, shards: int, *, spelled: bool, most_entries: int, file: SpillFile | None = None) -> None:
        self.lost = False
        self._terms: list[str] | None = [] if spelled else None
        self._spelled, self._characters = np.zeros(0, np.int64), 0  # the sorted keys of those terms, and their size
        self._room = most_entries
        self._documents, self._tokens = np.zeros(shards, np.int64), np.zeros(shards, np.int64)
        self._rows = KeyedRows(KEY_SPAN, file)

    def add(self, shard: int, counted: ShardTerms | None) -> None:
        """Shards must come in rising order."""
        if self.lost or counted is None or len(counted.frequencies) > self._room:
            self.lost, self._terms = True, None
            return
        terms, count = counted.frequencies, len(counted.frequencies)
        self._room -= count
        self._documents[shard], self._tokens[shard] = counted.documents, counted.tokens
        hashes = np.fromiter(map(xxh3_64_intdigest, map(str.encode, terms)), np.uint64, count)
        keys = (hashes >> np.uint64(1)).astype(np.int64)
        frequencies = np.fromiter(terms.values(), np.int32, count)
        self._rows.add(self._rows.piece(keys, np.full(count, shard, np.uint16), frequencies))
        if self._terms is not None:
            is_new = np.append(self._spelled, -1)[self._spelled.searchsorted(keys)] != keys
            new = list(itertools.compress(terms, is_new.tolist()))
            self._terms += new
            self._characters += sum(map(len, new))
            self._spelled = np.sort(np.append(self._spelled, np.sort(keys[is_new])), kind="stable")
            if len(self._terms) > MAX_SPELLED_TERMS or self._characters > MAX_SPELLED_CHARACTERS:
                self._terms = None

    def _sorted(self, part: range) -> list[Array]:
        keys, shards, frequencies = self._rows.read(part)
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        sizes = np.diff(firsts, append=len(keys)).astype(np.int32)
        return [keys[order[firsts]], sizes, shards[order], frequencies[order]]

    def finish(self) -> CountedField:
        keys, sizes, shards, frequencies = joined(in_threads(self._sorted, self._rows.parts()))
        table = Frequencies(keys, starts_of(sizes), shards, frequencies, self._documents)
        terms = None if self._terms is None else TermList.of(self._terms)
        self._terms = None
        return CountedField(table, *length_ratios(self._documents, self._tokens), terms)


def length_ratios(documents: Array, tokens: Array) -> tuple[float, list[float]]:
    """A field's mean length, and each shard's over it. That is 1 where a shard lacks the field."""
    mean = max(int(tokens.sum()), 1) / max(int(documents.sum()), 1)
    return mean, np.where(documents > 0, tokens / np.maximum(documents, 1) / mean, 1.0).tolist()
