"""Reads and writes `.npy` data, in any thread."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from mico_os.text.counting import Array

_RETRIES = 3


def map_array(path: Path) -> Array:
    # A plain view of the map: slicing np.memmap itself is several times slower.
    return np.asarray(_retried(lambda: np.load(path, mmap_mode="r", allow_pickle=False)))


def save_joined(path: Path, parts: Sequence[Array]) -> None:
    """Save flat arrays as one, without joining them in memory."""
    dtype = np.result_type(*{part.dtype for part in parts})
    with path.open("wb") as file:
        header = {"descr": dtype.str, "fortran_order": False, "shape": (sum(map(len, parts)),)}
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(np.ascontiguousarray(part, dtype).data for part in parts)


def _retried(load: Callable[[], Array]) -> Array:
    """numpy parses a header with `ast`, which in early Python 3.11 can fail when another thread parses meanwhile."""
    for _ in range(_RETRIES):
        with contextlib.suppress(SystemError):
            return load()
    return load()
