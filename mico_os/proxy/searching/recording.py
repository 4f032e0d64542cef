"""A bounded, even sample of the bodies that callers search with, for the next build to train and calibrate on."""

import os
import random
import re
from pathlib import Path

import msgspec

from mico_os.indexing.following.tasks import SHORTFALL
from mico_os.records import Json

_MOST_BODIES, _LARGEST_BODY = 2000, 16_384
_LOOKUP = re.compile(rb'"(index|indexed_shape|more_like_this|percolate|wrapper)":')


class Recording:
    def __init__(self, folder: Path, workers: int) -> None:
        self._folder, self._most = folder, max(_MOST_BODIES // workers, 1)
        self._bodies: list[bytes] = []
        self._offered, self._has_changed = 0, False
        self.falls_short = False  # some shape does, so the copy should be trained on these soon

    def offer(self, body: Json) -> None:
        self._offered += 1
        slot = len(self._bodies) if len(self._bodies) < self._most else random.randrange(self._offered)
        # A build searches with the proxy's credentials, so a body that looks into another index is left out.
        if slot < self._most and len(line := msgspec.json.encode(body)) <= _LARGEST_BODY and not _LOOKUP.search(line):
            self._bodies[slot : slot + 1], self._has_changed = [line], True

    def save(self, worker: int) -> None:
        if self._has_changed:
            self._has_changed = False
            self._folder.mkdir(parents=True, exist_ok=True)
            (draft := self._folder / f"{worker}.new").write_bytes(b"\n".join(list(self._bodies)))
            os.replace(draft, draft.with_suffix(".jsonl"))
            if self.falls_short:
                self.falls_short = False
                (self._folder / SHORTFALL).touch()
