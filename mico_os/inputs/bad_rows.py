"""What becomes of a row that cannot be read: it stops the run, or it is set aside in a file."""

import json
import logging
import os
import reprlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, TextIO

from mico_os.errors import InputError, UsageError
from mico_os.inputs.batches import Item, Origin, Records
from mico_os.inputs.messages import plural
from mico_os.inputs.options import ReadOptions

logger = logging.getLogger(__name__)

Take = Callable[[Any, Any], tuple[Any, Any]]

_OPENING = b'{"file": '  # how a file of bad rows starts; no other file is overwritten


class BadRows(AbstractContextManager["BadRows"]):
    def __init__(self, options: ReadOptions, *, advice: str = " (--skip-bad goes on without such rows)") -> None:
        self.count = 0
        self._path = None if options.skip_bad is None else os.fspath(options.skip_bad)
        self._begun = options._begun
        self._advice = advice
        self._file: TextIO | None = None
        self._first = ""

    def add(self, origin: Origin, number: int, reason: str, row: object) -> None:
        message = f"{origin.at(number)}: {reason}"
        if self._path is None:
            raise InputError(message + self._advice) from None
        self._file = self._file or self._open(self._path)
        entry = {"file": origin.name, origin.unit: number, "reason": reason}
        try:
            line = json.dumps({**entry, "row": row}, ensure_ascii=False, allow_nan=False, default=repr)
        except (ValueError, TypeError, RecursionError):
            line = json.dumps({**entry, "row": reprlib.repr(row)}, ensure_ascii=False)
        self._file.write(line + "\n")
        self._first = self._first or message
        self.count += 1

    def each(self, origin: Origin, items: Iterable[Item], take: Take) -> Iterator[Item]:
        """What `take` makes of each id and row. A row for which it raises InputError is bad."""
        for number, key, row in items:
            try:
                yield number, *take(key, row)
            except InputError as error:
                self.add(origin, number, str(error), {"_id": key} | row if key and isinstance(row, dict) else row)

    def keep_good(self, batch: Records, take: Take) -> Records:
        return batch.with_rows(self.each(batch.origin, batch, take))

    def _open(self, path: str) -> TextIO:
        fresh = path not in self._begun
        try:
            if fresh and os.path.isfile(path):
                with open(path, "rb") as existing:
                    if existing.read(len(_OPENING)) not in (b"", _OPENING):
                        raise UsageError(f"{path} holds something other than bad rows; name a new file in --bad-rows")
            self._begun.add(path)
            return open(path, "w" if fresh else "a", encoding="utf-8", errors="backslashreplace")
        except OSError as error:
            raise InputError(f"cannot write bad rows to {path}: {error.strerror}; use --bad-rows FILE") from None

    def __exit__(self, *error: object) -> None:
        if self._file:
            self._file.close()
            skipped = plural(self.count, "bad row")
            logger.warning("skipped %s, written to %s; the first: %s", skipped, self._path, self._first)
