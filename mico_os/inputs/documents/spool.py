"""Blocks of documents in a temporary file that has no name, so that nothing outlives the process."""

import tempfile
import threading
import weakref
from array import array
from collections.abc import Iterator
from typing import Any

import orjson

from mico_os.errors import InputError, UsageError

Block = tuple[list[str], list[Any]]  # ids, and their rows


class Spool:
    """A block's ids are stored apart from its rows, so that joining a log reads only the ids."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="mico-os-", buffering=0)  # noqa: SIM115
        self._offsets = array("q", [0])
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return len(self._offsets) // 2

    def append(self, ids: list[str], rows: list[Any]) -> None:
        for part in (ids, rows):
            data = memoryview(orjson.dumps(part))
            self._offsets.append(self._offsets[-1] + len(data))
            try:
                while data:
                    data = data[self._file.write(data) :]
            except OSError as error:
                raise InputError(
                    f"cannot keep the documents in {tempfile.gettempdir()}: {error.strerror}; "
                    "set TMPDIR to a folder with room for them"
                ) from None

    def ids(self, block: int) -> list[str]:
        return self._read(2 * block)

    def blocks(self) -> Iterator[Block]:
        return ((self.ids(block), self._read(2 * block + 1)) for block in range(len(self)))

    def _read(self, part: int) -> list[Any]:
        with self._lock:
            if self._file.closed:
                raise UsageError("the corpus has been closed")
            self._file.seek(self._offsets[part])
            data = self._file.read(self._offsets[part + 1] - self._offsets[part])
        values: list[Any] = orjson.loads(data)
        return values
