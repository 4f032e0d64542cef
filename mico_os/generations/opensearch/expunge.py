"""Makes shards forget their replaced and deleted documents, which count in their statistics until a merge.

A merge keeps those that a replica might still ask for. A lease says from which operation on that is, and the engine
moves it forward only every 30 seconds.
"""

import contextlib
import logging
import time
from typing import NamedTuple

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import tolerating
from mico_os.engines.steps import Request
from mico_os.generations.manifest import Generation
from mico_os.generations.opensearch.disk_space import DiskBudget, stored_bytes
from mico_os.running.progress import Progress

log = logging.getLogger(__name__)

_POLL_SECONDS = 1.0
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


def _state(cluster: Cluster, index: str) -> _State:
    copies = cluster.call("GET", f"/{index}/_stats/docs", None, {"level": "shards"})["indices"][index]["shards"]["0"]
    leases = [lease["retaining_seq_no"] for each in copies for lease in each["retention_leases"]["leases"]]
    return _State(
        max(each["docs"]["deleted"] for each in copies),
        max(each["seq_no"]["max_seq_no"] for each in copies),
        min(leases, default=float("inf")),
    )


def _is_released(cluster: Cluster, index: str, operation: int, deadline: float) -> bool:
    while _state(cluster, index).leased_from <= operation:
        if time.monotonic() >= deadline:
            return False
        time.sleep(_POLL_SECONDS)
    return True


def _merged(cluster: Cluster, index: str, operation: int) -> bool:
    """Whether the only deleted documents left are those that later operations can account for."""
    DiskBudget(cluster, index).spend(stored_bytes(cluster, index), amplification=1)  # a merge may rewrite it all
    cluster.call("PUT", f"/{index}/_settings", _EVERY_SEGMENT)
    for attempt in range(_MERGES):
        time.sleep(attempt * _POLL_SECONDS)
        cluster.call("POST", f"/{index}/_flush", None, {"force": "true"})  # a merge also keeps what is not committed
        cluster.send(Request("POST", f"/{index}/_forcemerge", None, {"only_expunge_deletes": "true"}, _MERGE_SECONDS))
        cluster.call("POST", f"/{index}/_refresh")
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
        return True
    return False
