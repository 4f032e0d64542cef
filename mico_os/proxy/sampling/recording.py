"""A bounded random sample of the bodies that callers search with, for the next build to train and calibrate on."""

import errno
import os
import random
import re
import sys
from pathlib import Path

import msgspec

from mico_os.dsl.vectors import searches_in
from mico_os.indexing.following.tasks import SHORTFALL
from mico_os.records import Json

_MAX_BODIES, _MAX_BODY_BYTES = 2000, 16_384  # more than a build trains on, in at most 32 MB
_BYTES_PER_NUMBER, _MAX_NUMBERS = 24, 4096  # of vectors, which come on top of that
_LOOKUP = re.compile(rb'"(index|indexed_shape|more_like_this|percolate|wrapper)":')


class Recording:
    def __init__(self, folder: Path, workers: int) -> None:
        self._folder, self._capacity = folder, max(_MAX_BODIES // workers, 1)
        self._bodies: list[bytes] = []
        self._offered, self._has_changed = 0, False
        self.falls_short = False  # the overlap of some shape is too low, so the copy should be trained soon

    def offer(self, body: Json) -> None:
        self._offered += 1
        slot = len(self._bodies) if len(self._bodies) < self._capacity else random.randrange(self._offered)
        if slot >= self._capacity:
            return
        line = msgspec.json.encode(body)
        fits = len(line) <= _MAX_BODY_BYTES or len(line) <= _MAX_BODY_BYTES + _vector_bytes(body)
        # A build searches with the proxy's credentials, so a body that looks into another index is left out.
        if fits and not _LOOKUP.search(line):
            self._bodies[slot : slot + 1], self._has_changed = [line], True

    def save(self, worker: int) -> None:
        if not self._has_changed:
            return
        _make_private(self._folder.parents[1])
        self._folder.mkdir(parents=True, exist_ok=True)
        self._has_changed = False
        (draft := self._folder / f"{worker}.new").write_bytes(b"\n".join(list(self._bodies)))
        os.replace(draft, draft.with_suffix(".jsonl"))
        if self.falls_short:
            self.falls_short = False
            (self._folder / SHORTFALL).touch()


def _vector_bytes(body: Json) -> int:
    return _BYTES_PER_NUMBER * min(sum(len(each.vector) for each in searches_in(body)), _MAX_NUMBERS)


def _make_private(folder: Path) -> None:
    """The run's temporary folder may have been cleaned away, and another user may then have taken its name."""
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if sys.platform != "win32" and folder.lstat().st_uid != os.getuid():
        raise PermissionError(errno.EACCES, "the temporary folder belongs to another user")
