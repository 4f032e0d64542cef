"""Arrays that stay in memory while they are small, and go to temporary files without a name once they are not."""

import contextlib
import itertools
import mmap
import tempfile
import threading
import weakref
from collections.abc import Iterable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mico_os.errors import MicoError
from mico_os.running.limits import spill_budget

Array = NDArray[Any]

# The budget is shared by the few files that are open at once, and by the copies that sorting a part makes.
_SHARES_OF_THE_BUDGET = 16
_BYTES_PER_SUM = 50  # with the arrays in which it is worked out
_BUCKETS = 4096  # ranges of keys. A part is one or more of them


def share_of_budget() -> int:
    """The bytes that one file, or one part of a table, may hold in memory."""
    return spill_budget() // _SHARES_OF_THE_BUDGET


class SpillFile:
    """Bytes that are appended, and read back by position. Safe across threads."""

    def __init__(self) -> None:
        self._most_in_memory = share_of_budget()
        self._held = bytearray()
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()
        self._closing = contextlib.ExitStack()
        self.close = weakref.finalize(self, self._closing.close)
        self.size = 0

    def append(self, array: Array) -> int:
        """Returns the position of its bytes."""
        data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        with self._lock:
            start, self.size = self.size, self.size + len(data)
            if self.size <= self._most_in_memory:
                self._held += data
            else:
                self._write(data)
        return start

    def _write(self, data: memoryview) -> None:
        try:
            if self._file is None:
                self._file = self._closing.enter_context(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115
            self._file.seek(0, 2)
            for rest in (memoryview(self._held), data):
                while rest:
                    rest = rest[self._file.write(rest) :]
        except OSError as error:
            raise MicoError(
                f"cannot keep the statistics in {tempfile.gettempdir()}: {error.strerror}; "
                "set TMPDIR to a folder with room for them"
            ) from None
        self._held = bytearray()

    def read(self, start: int, count: int, dtype: np.dtype[Any]) -> Array:
        size = count * dtype.itemsize
        with self._lock:
            if self._file is None:
                return np.frombuffer(self._held[start : start + size], dtype)
            self._file.seek(start)
            return np.frombuffer(self._file.read(size), dtype, count)

    def whole(self, dtype: np.dtype[Any]) -> Array:
        """All of it, once nothing more is added. A file is mapped, so the system keeps only what it has room for."""
        if self._file is None:
            return np.frombuffer(self._held, dtype)
        return np.frombuffer(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ), dtype)


def joined(parts: Iterable[Iterable[Array]]) -> list[Array]:
    """Concatenates several arrays, of which each part has one slice each. Large results are memory-mapped."""
    parts = iter(parts)
    first = list(next(parts))
    columns = [(SpillFile(), array.dtype, array.shape[1:]) for array in first]
    for part in itertools.chain([first], parts):
        for (file, dtype, _), array in zip(columns, part, strict=True):
            file.append(array.astype(dtype, copy=False))
    return [file.whole(dtype).reshape(-1, *shape) for file, dtype, shape in columns]


def memory_sized_slices(length: int, item_bytes: int) -> Iterator[slice]:
    """Cuts an array that may be mapped into slices that fit in memory. There is at least one."""
    step = max(share_of_budget() // item_bytes, 1)
    return (slice(start, min(start + step, length)) for start in range(0, max(length, 1), step))


def starts_of(sizes: Array) -> Array:
    """The offsets of ranges that are laid end to end, followed by the end of the last."""
    file, total = SpillFile(), np.zeros(1, sizes.dtype)
    file.append(total)
    for part in memory_sized_slices(len(sizes), 2 * sizes.itemsize):
        file.append(total[-1] + np.cumsum(sizes[part], dtype=sizes.dtype))
        total += sizes[part].sum()
    return file.whole(sizes.dtype)


class Piece(NamedTuple):
    """Rows in the order of their buckets: those of `buckets[i]` are `starts[i]:starts[i + 1]`."""

    columns: list[Array]
    buckets: Array
    starts: Array


class KeyedRows:
    """A table of any size, added to in any order, and read back in parts that each hold a range of keys.

    The first column has the keys, which are spread about evenly over `range(span)`. Rows with one key keep the order in
    which they were added, so nothing that is summed from them depends on the budget.
    """

    def __init__(self, span: int, file: SpillFile | None = None) -> None:
        self._shift = ((max(span, 1) - 1) // _BUCKETS).bit_length()
        self._file = file or SpillFile()
        self._dtypes: list[np.dtype[Any]] = []
        self._pieces: list[tuple[list[int], Array, Array]] = []  # as a Piece, with the positions of its columns

    def piece(self, *columns: Array) -> Piece:
        """Makes rows ready for `add`. This is most of the work, and any thread may do it."""
        buckets = (columns[0] >> self._shift).astype(np.uint16)
        order, sizes = np.argsort(buckets, kind="stable"), np.bincount(buckets)
        held = np.flatnonzero(sizes)
        starts = np.append(0, np.cumsum(sizes[held])).astype(np.uint32)
        return Piece([column.take(order) for column in columns], held.astype(np.uint16), starts)

    def add(self, piece: Piece) -> None:
        self._dtypes = [column.dtype for column in piece.columns]
        self._pieces.append(([self._file.append(column) for column in piece.columns], piece.buckets, piece.starts))

    def parts(self, sums_a_key: int = 0) -> list[range]:
        """Ranges of buckets, in the order of their keys. There is at least one.

        A reader that adds up a key's rows into at most so many sums gets parts that leave room for those.
        """
        sizes = np.zeros(_BUCKETS, np.int64)
        for _, buckets, starts in self._pieces:
            sizes[buckets] += np.diff(starts)
        sums = np.minimum(sizes, sums_a_key << self._shift)
        needed = sizes * sum(dtype.itemsize for dtype in self._dtypes) + sums * _BYTES_PER_SUM
        numbers = np.cumsum(needed) // share_of_budget()
        firsts = (np.flatnonzero(np.diff(numbers)) + 1).tolist()
        return list(itertools.starmap(range, itertools.pairwise([0, *firsts, _BUCKETS])))

    def read(self, part: range) -> list[Array]:
        """Its columns. The rows are not sorted."""
        found: list[list[Array]] = [[] for _ in self._dtypes]
        for positions, buckets, starts in self._pieces:
            first, end = starts[buckets.searchsorted([part.start, part.stop])].tolist()
            for column, position, dtype in zip(found, positions, self._dtypes, strict=True):
                column.append(self._file.read(position + first * dtype.itemsize, end - first, dtype))
        return [np.concatenate(column) for column in found]
