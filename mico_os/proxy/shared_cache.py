"""A cache that all workers share, in memory of a fixed size.

It has no lock, since a worker can be killed while it holds one. Each worker appends records to a ring of its own, and
points a slot of the common index at the new record. A reader checks the key and the checksum of what it finds there, so
a record that has been overwritten, or is half written, is simply missing.
"""

import ctypes
import struct
import time
import zlib
from typing import Any

from mico_os.proxy.reporting.counters import Allocate

_HEADER = struct.Struct("16sdII")  # the key, the time, and the value's length and checksum
_BYTES_PER_SLOT, _SLOTS_PER_KEY = 64, 4  # records average 200 bytes, so few are lost for want of a slot


class SharedCache:
    """Keys are hashes of 16 bytes."""

    def __init__(self, allocate: Allocate, workers: int, size: int) -> None:
        self._ring_size = size // workers
        self._records = allocate(ctypes.c_char, size)
        self._index = allocate(ctypes.c_uint32, size // _BYTES_PER_SLOT)
        self._ring_ends = allocate(ctypes.c_uint32, workers)
        self.worker = 0  # each process sets its own

    def _slots(self, key: bytes) -> range:
        first = int.from_bytes(key[:8]) % (len(self._index) // _SLOTS_PER_KEY) * _SLOTS_PER_KEY
        return range(first, first + _SLOTS_PER_KEY)

    def get(self, key: bytes, max_age: float) -> bytes | None:
        for slot in self._slots(key):
            start = self._index[slot]
            own_key, written_at, length, checksum = _HEADER.unpack_from(self._records, start)
            if own_key == key:
                value: bytes = self._records[start + _HEADER.size : start + _HEADER.size + length]
                return value if zlib.crc32(value) == checksum and time.monotonic() < written_at + max_age else None
        return None

    def put(self, key: bytes, value: bytes) -> bool:
        """False for a value that is too large. It would push out too many others."""
        record = _HEADER.pack(key, time.monotonic(), len(value), zlib.crc32(value)) + value
        if len(record) > self._ring_size // 8:
            return False
        slots, end = self._slots(key), self._ring_ends[self.worker]
        held = [(slot, *_HEADER.unpack_from(self._records, self._index[slot])[:2]) for slot in slots]
        # An old slot can by chance point at a newer record, so that a key has two.
        chosen = [slot for slot, own_key, _ in held if own_key == key] or [min(held, key=self._worth)[0]]
        end = end if end + len(record) <= self._ring_size else 0
        start = self.worker * self._ring_size + end
        self._records[start : start + len(record)] = record
        self._ring_ends[self.worker] = end + len(record)
        for slot in chosen:
            self._index[slot] = start
        return True

    def _worth(self, held: tuple[Any, ...]) -> float:
        """Nothing, where the slot's record has been overwritten."""
        slot, key, written_at = held
        return written_at if written_at and slot in self._slots(key) else 0
