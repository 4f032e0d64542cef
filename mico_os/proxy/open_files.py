"""The limit on open files, and how many connections fit under it."""

import contextlib
import sys
from typing import NamedTuple

_WANTED_FILES = 65_536  # as the engines ask for. Shells and systemd begin with 1,024
_OWN_FILES, _OWN_FILES_PER_INDEX = 64, 16  # for the model's memory maps, and the proxy's own requests
_MAX_REQUESTS = 1024  # in flight from one worker to the cluster, as in Envoy


class ConnectionLimits(NamedTuple):
    from_callers: int
    to_cluster: int


def connection_limits(indices: int) -> ConnectionLimits:
    """For this process. It first raises its limit on open files as far as it may."""
    files = _raise_file_limit()
    free = max(files - _OWN_FILES - _OWN_FILES_PER_INDEX * indices, files // 2)
    to_cluster = min(free // 4, _MAX_REQUESTS)
    return ConnectionLimits(free - 2 * to_cluster, to_cluster)  # as many again may be idle in the pools


def _raise_file_limit() -> int:
    if sys.platform == "win32":
        return _WANTED_FILES
    import resource

    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = _WANTED_FILES if hard == resource.RLIM_INFINITY else min(hard, _WANTED_FILES)
    if soft == resource.RLIM_INFINITY:
        return wanted
    if soft < wanted:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    return resource.getrlimit(resource.RLIMIT_NOFILE)[0]
