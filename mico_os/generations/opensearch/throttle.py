"""Slows a load down while the cluster rejects work, and speeds it up again step by step."""

import threading
import time

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault
from mico_os.engines.steps import Request

MAX_IN_FLIGHT = 4
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.05, 2.0  # seconds before each request
_ACCEPTED_TO_SPEED_UP = 8  # requests in a row, for each further one in flight
_POLL_SECONDS = 1.0


class Throttle:
    """Safe across threads. It also heeds the rejections that others get, such as the application's searches."""

    def __init__(self, cluster: Cluster, yields_to_searches: bool = False) -> None:
        """With `yields_to_searches`, a search that waits in a node's queue counts as one that was rejected."""
        self._cluster, self._lock, self._yields_to_searches = cluster, threading.Lock(), yields_to_searches
        self.in_flight, self.pause, self._accepted = MAX_IN_FLIGHT, 0.0, 0
        self._rejections: int | None = None  # by all nodes, at the last poll
        self._next_poll = 0.0

    def note(self, was_rejected: bool) -> None:
        with self._lock:
            if was_rejected:
                self.in_flight, self._accepted = 1, 0
                self.pause = min(max(2 * self.pause, _SHORTEST_PAUSE), _LONGEST_PAUSE)
                return
            self._accepted += 1
            if self._accepted % _ACCEPTED_TO_SPEED_UP == 0:
                self.in_flight = self.in_flight if self.pause else min(self.in_flight + 1, MAX_IN_FLIGHT)
                self.pause = self.pause / 4 if self.pause > _SHORTEST_PAUSE else 0.0

    def wait(self) -> None:
        """Call it before each request, from one thread."""
        if time.monotonic() >= self._next_poll:
            before, (self._rejections, queued) = self._rejections, self._rejected_and_queued()
            self._next_poll = time.monotonic() + _POLL_SECONDS
            if (before is not None and (self._rejections or 0) > before) or (queued and self._yields_to_searches):
                self.note(was_rejected=True)
        time.sleep(self.pause)

    def _rejected_and_queued(self) -> tuple[int | None, int]:
        wanted = {"filter_path": "nodes.*.thread_pool.write.rejected,nodes.*.thread_pool.search"}
        try:
            found = self._cluster.send_once(Request("GET", "/_nodes/stats/thread_pool", None, wanted))
        except Fault:
            return None, 0  # our own rejections still count
        pools = [pool for node in found.get("nodes", {}).values() for pool in node["thread_pool"].values()]
        return sum(pool["rejected"] for pool in pools), sum(pool.get("queue", 0) for pool in pools)
