"""What the supervisor and its workers share. It outlives a worker, and needs no file."""

import ctypes
from collections.abc import MutableSequence
from typing import NamedTuple

from mico_os.indexing.following.demand import Demand
from mico_os.proxy.reporting.counters import Allocate
from mico_os.proxy.reporting.metrics import WorkerTables
from mico_os.proxy.settings import ProxySettings
from mico_os.proxy.shared_cache import SharedCache

_CACHE_BYTES = 24 << 20  # about 100,000 first pages. A container's shared memory is 64 MB by default


class SharedMemory(NamedTuple):
    barriers: MutableSequence[float]  # for each index: no status of its copy from before this time is trusted
    heartbeats: MutableSequence[int]  # for each worker: rises each second while it runs
    counters: list[WorkerTables]  # for each worker
    cache: SharedCache  # what first pages showed, and what samples have taught
    demands: MutableSequence[float]  # for each index, the values of its `Demand`

    @classmethod
    def allocated(cls, allocate: Allocate, settings: ProxySettings) -> "SharedMemory":
        return cls(
            barriers=allocate(ctypes.c_double, len(settings.names)),
            heartbeats=allocate(ctypes.c_int64, settings.workers),
            counters=[WorkerTables.allocated(allocate, settings.names) for _ in range(settings.workers)],
            cache=SharedCache(allocate, settings.workers, _CACHE_BYTES),
            demands=allocate(ctypes.c_double, Demand.VALUES * len(settings.names)),
        )

    def demand(self, settings: ProxySettings, name: str) -> Demand:
        return Demand(self.demands, settings.names.index(name), settings.max_lag, settings.ignore_cost)
