"""What the supervisor and its workers share. It outlives a worker, and needs no file."""

import ctypes
from collections.abc import MutableSequence
from typing import NamedTuple

from mico_os.proxy.reporting.counters import Allocate
from mico_os.proxy.reporting.metrics import WorkerTables
from mico_os.proxy.settings import ProxySettings


class SharedMemory(NamedTuple):
    barriers: MutableSequence[float]  # for each index: no status of its copy from before this time is trusted
    heartbeats: MutableSequence[int]  # for each worker: rises each second while it runs
    counters: list[WorkerTables]  # for each worker

    @classmethod
    def allocated(cls, allocate: Allocate, settings: ProxySettings) -> "SharedMemory":
        return cls(
            barriers=allocate(ctypes.c_double, len(settings.names)),
            heartbeats=allocate(ctypes.c_int64, settings.workers),
            counters=[WorkerTables.allocated(allocate, settings.names) for _ in range(settings.workers)],
        )
