"""How many documents of each shard hold each term of a field: what corpus-wide scoring needs."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from mico_os.records import Json
from mico_os.running.spill import KeyedRows, SpillFile, joined, starts_of
from mico_os.running.threads import in_threads
from mico_os.text.array_files import map_array, save_joined
from mico_os.text.counting import KEY_SPAN, Array
from mico_os.text.term_list import TermList

# What one field may cost, since ids and n-grams have no natural bound. Past the first two limits its terms are kept as
# hashes alone, which serve all but prefixes and typos. Past the others it has no statistics.
MOST_SPELLED_TERMS, MOST_SPELLED_CHARACTERS = 2_000_000, 24_000_000
MOST_TEXT_ENTRIES, MOST_VALUE_ENTRIES = 64_000_000, 16_000_000  # pairs of a term and a shard
_BLOCK = 1 << 20


def field_term_key(term: str) -> int:
    """A stable 63-bit hash. A build hashes every term of every shard, so this one is chosen for speed."""
    return xxh3_64_intdigest(term.encode(errors="replace")) >> 1


class ShardTerms(NamedTuple):
    """One field in one shard."""

    frequencies: Mapping[str, int]  # for each term, the documents that hold it
    documents: int  # that have a term in the field
    tokens: int


class Frequencies(NamedTuple):
    """The term `keys[i]` is in `frequencies[j]` documents of `shards[j]`, for j in `starts[i] .. starts[i + 1]`."""

    keys: Array
    starts: Array
    shards: Array
    frequencies: Array
    documents: Array  # for each shard, the documents that have a term in the field

    def dominant_terms(self) -> list[dict[int, int]]:
        """For each shard, the keys of the terms that over half of its documents hold, and how many lack each."""
        dominant: list[dict[int, int]] = [{} for _ in self.documents]
        for start in range(0, len(self.shards), _BLOCK):
            shards, frequencies = self.shards[start : start + _BLOCK], self.frequencies[start : start + _BLOCK]
            lacking = self.documents[shards] - frequencies
            for at in np.flatnonzero(lacking < frequencies).tolist():
                key = self.keys[self.starts.searchsorted(start + at, "right") - 1]
                dominant[shards[at]][int(key)] = int(lacking[at])
        return dominant


class CountedField(NamedTuple):
    table: Frequencies
    mean_length: float
    length_ratios: Sequence[float]  # each shard's mean length over the corpus's
    terms: TermList | None
    key_of: Callable[[str], int] = field_term_key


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
            if len(self._terms) > MOST_SPELLED_TERMS or self._characters > MOST_SPELLED_CHARACTERS:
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


def save_fields(fields: Mapping[str, CountedField], folder: Path) -> Json:
    """All fields share one file for each kind of array, since a mapping can have thousands. Returns their index."""
    folder.mkdir()
    columns: dict[str, list[Array]] = {}
    index: Json = {}
    for name, field in fields.items():
        arrays = field.table._asdict() | (field.terms._asdict() if field.terms else {})
        for kind, array in arrays.items():
            columns.setdefault(kind, []).append(array)
        sizes = {kind: len(array) for kind, array in arrays.items()}
        index[name] = {"sizes": sizes, "mean_length": field.mean_length, "length_ratios": field.length_ratios}
    for kind, parts in columns.items():
        save_joined(folder / f"{kind}.npy", parts)
    return index


def load_fields(index: Json, folder: Path) -> dict[str, CountedField]:
    rest: dict[str, Array] = {}
    fields = {}
    for name, saved in index.items():
        arrays = {}
        for kind, size in saved["sizes"].items():
            whole = rest[kind] if kind in rest else map_array(folder / f"{kind}.npy")
            arrays[kind], rest[kind] = whole[:size], whole[size:]
        table = Frequencies(*(arrays[kind] for kind in Frequencies._fields))
        terms = TermList(*(arrays[kind] for kind in TermList._fields)) if "text" in arrays else None
        fields[name] = CountedField(table, saved["mean_length"], saved["length_ratios"], terms)
    return fields
