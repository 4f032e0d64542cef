"""Finds which words and values some of a shard's documents hold. It runs in worker processes, and asks no engine."""

import collections
import itertools
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mico_os.engines.fields import as_strings, columns_of
from mico_os.generations.catalog import Field
from mico_os.generations.value_terms import value_terms
from mico_os.indexing.spool import Part
from mico_os.records import Json
from mico_os.text.counting import Array
from mico_os.text.postings import distinct

_NEXT_TEXT = "\n"  # which is in no word


class Column(NamedTuple):
    path: str
    by_word: bool  # or else each value is taken whole


def columns_of_field(field: Field) -> list[Column]:
    return [Column(path, field.kind == "text") for path in field.sources]


class Occurrences(NamedTuple):
    """The first of the distinct `strings` is in the first `sizes[0]` of the `documents`, and so on."""

    strings: list[str]
    sizes: Array
    documents: Array  # by their places in the shard


class Reading(NamedTuple):
    shard: int
    ids: Sequence[str]
    numbers: dict[str, collections.Counter[str]]  # by field
    columns: dict[Column, Occurrences]


@dataclass(frozen=True)
class PartReader:
    """Of columns of words, only the `listed` ones get their documents, since finding those takes as long again."""

    columns: Sequence[Column]
    listed: Collection[Column]
    numbers: Sequence[Field]

    def __call__(self, part: Part) -> Reading:
        ids, sources = part.documents()
        by_path, found = columns_of(sources), {}
        present = [each for each in self.columns if each.path in by_path]
        placed = [each for each in present if each in self.listed or not each.by_word]
        owners = _owners(sources, {each.path: by_path[each.path] for each in placed})
        for column in present:
            if column in placed:
                values, places = owners[column.path]
                found[column] = _occurrences(as_strings(values), part.first + np.asarray(places), column.by_word)
            else:
                words = set(_words(as_strings(by_path[column.path]))) - {_NEXT_TEXT}
                found[column] = Occurrences(list(words), *np.zeros((2, 0), np.uint32))
        numbers = {field.name: collections.Counter(value_terms(field, by_path)) for field in self.numbers}
        return Reading(part.shard, ids, numbers, found)


def _owners(sources: Sequence[Json], by_path: dict[str, list[Any]]) -> dict[str, tuple[list[Any], Sequence[int]]]:
    """Each path's values, with the place of the document that holds each. Most paths have one in every document."""
    uneven: dict[str, tuple[list[Any], list[int]]] = {
        path: ([], [])
        for path, values in by_path.items()
        if len(values) != len(sources) or values != [each.get(path) for each in sources]
    }
    for place, source in enumerate(sources if uneven else ()):
        for path, values in columns_of([source]).items():
            if own := uneven.get(path):
                own[0].extend(values)
                own[1].extend([place] * len(values))
    return {path: uneven.get(path) or (values, range(len(sources))) for path, values in by_path.items()}


def _words(texts: Sequence[str]) -> list[str]:
    """With `_NEXT_TEXT` between those of two texts. Python knows more kinds of white space than some tokenizers do."""
    return f" {_NEXT_TEXT} ".join([text.replace("\n", " ") for text in texts]).split(" ")


def _occurrences(strings: Sequence[str], places: Array, by_word: bool) -> Occurrences:
    numbering = collections.defaultdict[str, int](itertools.count().__next__)
    if by_word:
        strings, numbering[_NEXT_TEXT] = _words(strings), -1
    numbers = np.fromiter(map(numbering.__getitem__, strings), np.int64, len(strings))
    if by_word:
        del numbering[_NEXT_TEXT]
        numbers, places = numbers[numbers >= 0], places[(numbers < 0).cumsum()][numbers >= 0]
    pairs = distinct(numbers << 32 | places)
    return Occurrences(list(numbering), np.bincount(pairs >> 32), pairs.astype(np.uint32))
