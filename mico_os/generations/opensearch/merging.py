"""Merges shards' segments: a search looks each term up in every segment, and deleted documents count until a merge.

A merge keeps the deleted documents that a replica might still ask for. A lease says from which operation on that is,
and the engine moves it forward only every 30 seconds.
"""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault, tolerating
from mico_os.engines.steps import Request
from mico_os.generations.manifest import Generation
from mico_os.generations.opensearch.disk_space import DiskBudget, DiskFull
from mico_os.records import Json
from mico_os.running.progress import Progress
from mico_os.running.threads import in_threads

log = logging.getLogger(__name__)

_POLL_SECONDS = 1.0
_MAX_SEGMENT_BYTES = 5 << 30  # the engine's own bound. It would hardly ever merge a larger segment's deletes away
_MERGES_AT_ONCE = 4  # a node takes one at a time, so more only help on more nodes
_MERGE_SECONDS = 6 * 3600  # the request lasts as long as the merge
_MERGES = 3  # one passes over the segments that the engine is merging by itself
_LEFT_BY_AN_OPERATION = 2  # the document that it replaces or deletes, and the record of a delete
# By default a segment is merged only if a tenth of it is deleted.
_EVERY_SEGMENT = {"index.merge.policy.expunge_deletes_allowed": 0}


class _State(NamedTuple):
    """Of one shard, over its primary and replicas."""

    deleted: int
    last_operation: int
    leased_from: float
    segments: int
    size: int

    @property
    def wanted_segments(self) -> int:
        return max(math.ceil(self.size / _MAX_SEGMENT_BYTES), 1)


def _state(cluster: Cluster, index: str) -> _State:
    found = cluster.call("GET", f"/{index}/_stats/docs,segments,store", None, {"level": "shards"})
    copies = found["indices"][index]["shards"]["0"]
    leases = [lease["retaining_seq_no"] for each in copies for lease in each["retention_leases"]["leases"]]
    return _State(
        max(each["docs"]["deleted"] for each in copies),
        max(each["seq_no"]["max_seq_no"] for each in copies),
        min(leases, default=float("inf")),
        max(each["segments"]["count"] for each in copies),
        max(each["store"]["size_in_bytes"] for each in copies),
    )


def _force_merge(cluster: Cluster, index: str, params: Json) -> None:
    cluster.send(Request("POST", f"/{index}/_forcemerge", None, params, _MERGE_SECONDS))
    cluster.call("POST", f"/{index}/_refresh")


def _merger(cluster: Cluster, generation: Generation) -> Callable[[str], None]:
    """Merges an index into as few segments as their bound allows. Safe across threads."""
    disk, spending = DiskBudget(cluster, f"{generation.prefix}.*"), threading.Lock()

    def merge(index: str) -> None:
        if (state := _state(cluster, index)).segments > state.wanted_segments:
            with spending:
                disk.spend(state.size, amplification=1)  # the old segments stay until the new one is whole
            _force_merge(cluster, index, {"max_num_segments": str(state.wanted_segments)})

    return merge


@contextlib.contextmanager
def merging_early(cluster: Cluster, generation: Generation) -> Iterator[Callable[[int], object]]:
    """Gives a function that starts on one shard while others load, since a node refreshes and merges on few threads.

    What fails or is left over is for `merge_shards`.
    """
    merge, pool = _merger(cluster, generation), ThreadPoolExecutor(_MERGES_AT_ONCE)

    def refresh_and_merge(shard: int) -> None:
        cluster.call("POST", f"/{generation.index(shard)}/_refresh")
        merge(generation.index(shard))

    try:
        yield lambda shard: pool.submit(refresh_and_merge, shard)
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)  # the indices are about to be removed
        raise
    pool.shutdown(cancel_futures=True)


def merge_shards(cluster: Cluster, generation: Generation) -> None:
    """Where the cluster or its disks forbid that, they stay as they are."""
    merges = in_threads(_merger(cluster, generation), generation.indices, _MERGES_AT_ONCE)
    try:
        list(Progress("merging", generation.shards, "shards").over(merges))
    except (DiskFull, Fault, KeyError) as error:
        log.warning("some shards were not merged, which makes searches a little dearer: %s", error)


def _is_released(cluster: Cluster, index: str, operation: int, deadline: float) -> bool:
    while _state(cluster, index).leased_from <= operation:
        if time.monotonic() >= deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _merged(cluster: Cluster, index: str, operation: int) -> bool:
    """Whether the only deleted documents left are those that later operations can account for."""
    state = _state(cluster, index)
    DiskBudget(cluster, index).spend(state.size, amplification=1)
    # A merge into one segment rewrites all that have deletes. One into several may leave some as they are.
    params = {"max_num_segments": "1"} if state.wanted_segments == 1 else {"only_expunge_deletes": "true"}
    cluster.call("PUT", f"/{index}/_settings", _EVERY_SEGMENT)
    for attempt in range(_MERGES):
        time.sleep(attempt * _POLL_SECONDS)
        cluster.call("POST", f"/{index}/_flush", None, {"force": "true"})  # a merge also keeps what is not committed
        _force_merge(cluster, index, params)
        now = _state(cluster, index)
        if now.deleted <= _LEFT_BY_AN_OPERATION * (now.last_operation - operation):
            return True
    return False


def expunge_deletes(cluster: Cluster, generation: Generation, patience: float) -> bool:
    """Whether the deleted documents are gone. False too where the cluster refuses a step, or omits a statistic."""
    with tolerating(400, 401, 403, 405), contextlib.suppress(KeyError):
        states = {index: _state(cluster, index) for index in generation.indices}
        waiting = {index: state.last_operation for index, state in states.items() if state.deleted}
        if patience and any(states[index].leased_from <= last for index, last in waiting.items()):
            log.info("waiting for the engine to let go of replaced documents, which takes about half a minute")
        deadline = time.monotonic() + patience
        if not all(_is_released(cluster, index, last, deadline) for index, last in waiting.items()):
            return False
        with Progress("merging replaced documents away", len(waiting), "shards") as progress:
            for index, last in waiting.items():
                if not _merged(cluster, index, last):
                    return False
                progress.advance()
        merge_shards(cluster, generation)
        return True
    return False
