"""Counters in shared memory. Each worker writes to a table of its own, so none needs a lock, and any can add up all.

They are not in files, as Prometheus's own are, since a full disk or a cleaned temporary folder would end the worker.
"""

import collections
import ctypes
from collections.abc import Callable, Iterable
from typing import Any

import orjson

Key = tuple[str, ...]
Allocate = Callable[[Any, int], Any]  # makes an array of zeros, from a ctypes type and a length


class CounterTable:
    """Only grows. A worker that replaces a dead one goes on with its table."""

    def __init__(self, allocate: Allocate, counters: int, key_bytes: int) -> None:
        self._keys = allocate(ctypes.c_char, key_bytes)  # a line of JSON for each counter
        self._used_bytes = allocate(ctypes.c_int64, 1)  # raised after a line is written, so no reader sees half of one
        self._values = allocate(ctypes.c_double, counters)
        self._slots: dict[Key, int] = {}

    def add(self, key: Key, amount: float = 1) -> bool:
        """Returns False if the key is new, and there is no room for it."""
        slot = self._slots.get(key)
        if slot is None and (slot := self._find_slot(key)) is None:
            return False
        self._values[slot] += amount
        return True

    def _find_slot(self, key: Key) -> int | None:
        start, line = self._used_bytes[0], orjson.dumps(key) + b"\n"
        if start and not self._slots:
            self._slots = {each: slot for slot, each in enumerate(self._stored_keys())}
        if key not in self._slots and len(self._slots) < len(self._values) and start + len(line) <= len(self._keys):
            self._keys[start : start + len(line)] = line
            self._used_bytes[0] += len(line)
            self._slots[key] = len(self._slots)
        return self._slots.get(key)

    def _stored_keys(self) -> list[Key]:
        return [tuple(orjson.loads(line)) for line in self._keys[: self._used_bytes[0]].splitlines()]

    def items(self) -> Iterable[tuple[Key, float]]:
        return zip(self._stored_keys(), self._values, strict=False)


def added_up(tables: Iterable[CounterTable]) -> dict[Key, float]:
    sums: dict[Key, float] = collections.defaultdict(float)
    for table in tables:
        for key, value in table.items():
            sums[key] += value
    return sums
