"""Tunes Python's garbage collector, in processes that are ours alone. A library leaves its caller's as it is."""

import gc

# At the default of 700, every search and every batch of documents is walked several times over.
_ALLOCATIONS_BETWEEN_COLLECTIONS = 50_000


def collect_seldom() -> None:
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
