"""How many documents of each shard hold each term of a field: what corpus-wide scoring needs."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from mico_os.records import Json
from mico_os.text.array_files import map_array, save_joined
from mico_os.text.counting import Array
from mico_os.text.postings import Postings
from mico_os.text.term_list import TermList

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
    postings: Postings | None = None  # a release that does not know them passes over their files


def save_fields(fields: Mapping[str, CountedField], folder: Path) -> Json:
    """All fields share one file for each kind of array, since a mapping can have thousands. Returns their index."""
    folder.mkdir()
    columns: dict[str, list[Array]] = {}
    index: Json = {}
    for name, field in fields.items():
        arrays = field.table._asdict() | (field.terms._asdict() if field.terms else {})
        arrays |= field.postings._asdict() if field.postings else {}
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
        postings = Postings(*(arrays[kind] for kind in Postings._fields)) if "postings" in arrays else None
        fields[name] = CountedField(table, saved["mean_length"], saved["length_ratios"], terms, postings=postings)
    return fields
