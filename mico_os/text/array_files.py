"""Reads `.npy` data, in any thread."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from mico_os.text.counting import Array

_RETRIES = 3


def map_array(path: Path) -> Array:
    # A plain view of the map: slicing np.memmap itself is several times slower.
    return np.asarray(_retried(lambda: np.load(path, mmap_mode="r", allow_pickle=False)))


def next_array(file: IO[bytes]) -> Array:
    start = file.tell()

    def load() -> Array:
        file.seek(start)
        array: Array = np.load(file, allow_pickle=False)
        return array

    return _retried(load)


def _retried(load: Callable[[], Array]) -> Array:
    """numpy parses a header with `ast`, which in early Python 3.11 can fail when another thread parses meanwhile."""
    for _ in range(_RETRIES):
        with contextlib.suppress(SystemError):
            return load()
    return load()
