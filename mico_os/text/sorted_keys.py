"""Finds term keys in a stored table."""

from bisect import bisect_left

import numpy as np

from mico_os.text.counting import Array


def find_keys(table: Array, keys: Array) -> Array:
    """The position of each key in a sorted table, or -1."""
    if not len(table):
        return np.full(len(keys), -1)
    positions = np.minimum(table.searchsorted(keys), len(table) - 1)
    return np.where(table[positions] == keys, positions, -1)


class SortedKeys:
    """A query looks up only a few keys, and for so few, bisecting a memoryview costs a fraction of a numpy call."""

    def __init__(self, keys: Array) -> None:
        self._keys = keys.data

    def find(self, key: int) -> int:
        """The position of the key, or -1."""
        at = bisect_left(self._keys, key)
        return at if at < len(self._keys) and self._keys[at] == key else -1
