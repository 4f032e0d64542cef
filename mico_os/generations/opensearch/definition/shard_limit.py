"""Refuses a build that would pass the cluster's limit on shards."""

import logging
from typing import NamedTuple

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import tolerating
from mico_os.errors import EngineError
from mico_os.generations.opensearch.disk_space import cluster_settings

log = logging.getLogger(__name__)


_SETTING = "cluster.max_shards_per_node"


class ShardRoom(NamedTuple):
    shards: int  # that the cluster can still take
    limit: int
    nodes: int


def shard_room(cluster: Cluster) -> ShardRoom | None:
    """None where the credentials may not know."""
    with tolerating(401, 403):
        health = cluster.call("GET", "/_cluster/health")
        nodes = health["number_of_data_nodes"]
        limit = int(cluster_settings(cluster).get(_SETTING, 1000)) * nodes
        used = health["active_shards"] + health["initializing_shards"] + health["unassigned_shards"]
        return ShardRoom(max(limit - used, 0), limit, nodes)
    return None


def check_shard_limit(cluster: Cluster, name: str, has_control_index: bool, shards: int, replicas: int | None) -> None:
    if (room := shard_room(cluster)) is None:
        log.warning("the shard limit and the disk space are not checked: these credentials lack cluster_monitor")
        return
    needed = shards * (1 + (min(1, room.nodes - 1) if replicas is None else replicas))
    if not has_control_index:
        needed += min(3, room.nodes)
    if needed > room.shards:
        raise EngineError(
            f"this build needs {needed} shards, replicas included, and the cluster has room for "
            f"{room.shards} under its limit of {room.limit}: use fewer shards, "
            f"run `mico-os clean {name} --previous`, or raise {_SETTING}"
        )
