"""The CPU that a cluster's nodes spend on our searches, from their own statistics."""

import time

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault

_STATISTICS_CACHED_SECONDS = 1.05


class ClusterCpu:
    """Each reading also measures the cluster at rest, so that its other work is taken off."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self._used = cluster, 0.0
        self._last: tuple[float, float, float] | None = None  # the time, the nodes' CPU, and their rate at rest

    def __call__(self) -> float | None:
        """Seconds since the first reading. None where the statistics cannot be read."""
        try:
            (began, before), (ended, after) = self._read(), self._read()
        except (Fault, KeyError):
            return None
        rate = (after - before) / (ended - began)
        if self._last:
            since, used, earlier_rate = self._last
            self._used += before - used - (began - since) * (rate + earlier_rate) / 2
        self._last = ended, after, rate
        return self._used

    def _read(self) -> tuple[float, float]:
        time.sleep(_STATISTICS_CACHED_SECONDS)
        nodes = self._cluster.call("GET", "/_nodes/stats/process")["nodes"].values()
        return time.monotonic(), sum(node["process"]["cpu"]["total_in_millis"] for node in nodes) / 1000
