"""Which documents hold a term. With these, a client counts a query's matches without asking the engine."""

from typing import NamedTuple

import numpy as np

from mico_os.text.counting import Array

# A document is numbered by its shard, in the high bits, and by its place in that shard. 1,024 shards fit 32 bits.
PLACE_BITS = 22
# In a larger corpus most queries have a word that alone proves the default total, and the budget would cover little.
MOST_LISTED_DOCUMENTS = 1 << PLACE_BITS
MOST_LISTED_POSTINGS = 16_000_000  # of all fields, at 4 bytes each
MOST_MERGED_POSTINGS = 200_000  # for one search. That takes about a millisecond, and the engine ten times as long


class Postings(NamedTuple):
    """The i-th term of a field is in `postings[postings_starts[i]:postings_starts[i + 1]]`, in rising order.

    A term whose documents are not listed has none there.
    """

    postings_starts: Array
    postings: Array


def counts_by_shard(documents: Array, shards: int) -> Array:
    return np.bincount(documents >> PLACE_BITS, minlength=shards).astype(float)


def held_by(lists: list[Array], at_least: int) -> Array:
    """The documents that are in so many of the lists."""
    if len(lists) == at_least:
        shortest, *others = sorted(lists, key=len)
        for each in others:
            shortest = shortest[are_in(shortest, each)]
        return shortest
    merged = np.concatenate(lists)
    if at_least > 1:
        merged.sort()
        merged = merged[at_least - 1 :][merged[at_least - 1 :] == merged[: 1 - at_least]]
    return distinct(merged)


def distinct(numbers: Array) -> Array:
    """As `np.unique`, which is several times slower. It sorts `numbers` in place."""
    numbers.sort()
    is_new = np.ones(len(numbers), bool)
    np.not_equal(numbers[1:], numbers[:-1], out=is_new[1:])
    return numbers[is_new]


def are_in(documents: Array, others: Array) -> Array:
    if not len(others):
        return np.zeros(len(documents), bool)
    found: Array = others.take(others.searchsorted(documents), mode="clip") == documents
    return found
