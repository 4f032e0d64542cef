"""Blocks of documents in a temporary file that has no name, so that nothing outlives the process."""

import tempfile
import threading
import weakref
from array import array
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import orjson

from mico_os.errors import InputError, UsageError

Block = tuple[list[str], list[Any]]  # ids, and their rows


class StoredBlock(NamedTuple):
    ids: bytes
    rows: bytes

    def parsed(self) -> Block:
        return orjson.loads(self.ids), orjson.loads(self.rows)


class Spool:
    """A block's ids are stored apart from its rows, so that joining a log reads only the ids."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="mico-os-", buffering=0)  # noqa: SIM115
        self._offsets = array("q", [0])
        # Two hashes stand in for each id: 16 bytes a document, and no collision in practice.
        self.hashes = array("q"), array("q")
        self.count = 0
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, self._file.close)

    def append(self, ids: list[str], rows: list[Any]) -> None:
        self.count += len(ids)
        self.hashes[0].extend(map(hash, ids))
        self.hashes[1].extend([hash(key + "\0") for key in ids])
        for part in (ids, rows):
            data = memoryview(orjson.dumps(part))
            self._offsets.append(self._offsets[-1] + len(data))
            try:
                while data:
                    data = data[self._file.write(data) :]
            except OSError as error:
                problem = f"cannot keep the documents in {tempfile.gettempdir()}: {error.strerror}"
                raise InputError(f"{problem}; set TMPDIR to a folder with room for them") from None

    def _numbers(self) -> range:
        return range(len(self._offsets) // 2)

    def ids(self) -> Iterator[list[str]]:
        return (orjson.loads(self._read(2 * number)) for number in self._numbers())

    def stored_blocks(self, numbers: Iterable[int] | None = None) -> Iterator[StoredBlock]:
        for number in self._numbers() if numbers is None else numbers:
            yield StoredBlock(self._read(2 * number), self._read(2 * number + 1))

    def blocks(self) -> Iterator[Block]:
        return map(StoredBlock.parsed, self.stored_blocks())

    @property
    def size(self) -> int:
        return self._offsets[-1]

    def rewritten(self, blocks: Iterable[Block]) -> "Spool":
        """A new spool of `blocks`, which are read from this one. This one is closed."""
        spool = Spool()
        for ids, rows in blocks:
            spool.append(ids, rows)
        self.close()
        return spool

    def _read(self, part: int) -> bytes:
        with self._lock:
            if self._file.closed:
                raise UsageError("the corpus has been closed")
            self._file.seek(self._offsets[part])
            return self._file.read(self._offsets[part + 1] - self._offsets[part])
