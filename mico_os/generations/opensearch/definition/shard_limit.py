"""Refuses a build that would pass the cluster's limit on shards."""

import logging

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault
from mico_os.errors import EngineError
from mico_os.generations.opensearch.disk_space import cluster_settings

log = logging.getLogger(__name__)


def check_shard_limit(cluster: Cluster, name: str, has_control_index: bool, shards: int, replicas: int | None) -> None:
    try:
        health = cluster.call("GET", "/_cluster/health")
        settings = cluster_settings(cluster)
    except Fault as fault:
        if fault.status not in (401, 403):
            raise
        log.warning("the shard limit and the disk space are not checked: these credentials lack cluster_monitor")
        return
    setting = "cluster.max_shards_per_node"
    nodes = health["number_of_data_nodes"]
    limit = int(settings.get(setting, 1000)) * nodes
    used = health["active_shards"] + health["initializing_shards"] + health["unassigned_shards"]
    needed = shards * (1 + (min(1, nodes - 1) if replicas is None else replicas))
    if not has_control_index:
        needed += min(3, nodes)
    if used + needed > limit:
        raise EngineError(
            f"this build needs {needed} shards, replicas included, and the cluster has room for "
            f"{max(limit - used, 0)} under its limit of {limit}: use fewer shards, "
            f"run `mico-os clean {name} --previous`, or raise {setting}"
        )
