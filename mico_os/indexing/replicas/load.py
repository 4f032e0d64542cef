"""Each shard's and each node's share of the searches, from the engine's own counters."""

import collections
from collections.abc import Mapping
from dataclasses import dataclass

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import tolerating
from mico_os.generations.manifest import Generation, shard_of
from mico_os.generations.opensearch.disk_space import REFUSALS

# With this many searches of the mean shard, chance moves a share by about a tenth.
_MIN_VISITS_PER_SHARD = 100

Counters = dict[str, int]  # the searches of each copy, by "shard node"


@dataclass(frozen=True, kw_only=True)
class Load:
    visits: int  # a search that asks three shards counts three times
    shards: list[float]  # each one's share of the visits
    copies: list[int]  # of each shard that can answer, with its primary
    nodes: dict[str, float]  # the share of each node that holds a copy, by its name

    @property
    def is_reliable(self) -> bool:
        return self.visits >= _MIN_VISITS_PER_SHARD * len(self.shards)


def read_counters(cluster: Cluster, generation: Generation) -> Counters | None:
    """None where the credentials, or a managed service, do not allow it."""
    wanted = "indices.*.shards.*.routing.node,indices.*.shards.*.routing.state,indices.*.shards.*.search.query_total"
    params = {"level": "shards", "filter_path": wanted}
    with tolerating(*REFUSALS):
        indices = cluster.call("GET", f"/{generation.prefix}.*/_stats/search", None, params).get("indices", {})
        return {
            f"{shard_of(index)} {copy['routing']['node']}": copy["search"]["query_total"]
            for index, own in indices.items()
            for copy in own["shards"]["0"]
            if copy["routing"]["state"] != "INITIALIZING"
        }
    return None


def load_between(before: Counters, now: Counters, shards: int, node_names: Mapping[str, str]) -> Load:
    by_shard, copies, by_node = [0] * shards, [0] * shards, collections.Counter[str]()
    for key, count in now.items():
        shard, node = key.split(" ", 1)
        # A counter starts again when its copy is moved, or its node restarts.
        visits = count - before[key] if before.get(key, count + 1) <= count else count
        by_shard[int(shard)] += visits
        copies[int(shard)] += 1
        by_node[node_names.get(node, node)] += visits
    total = max(sum(by_shard), 1)
    return Load(
        visits=sum(by_shard),
        shards=[visits / total for visits in by_shard],
        copies=copies,
        nodes={node: visits / total for node, visits in sorted(by_node.items())},
    )


def node_names(cluster: Cluster) -> dict[str, str]:
    """By id. Nodes that share a name keep their ids."""
    with tolerating(*REFUSALS):
        nodes = cluster.call("GET", "/_nodes", None, {"filter_path": "nodes.*.name"}).get("nodes", {})
        uses = collections.Counter(own["name"] for own in nodes.values())
        return {node: own["name"] for node, own in nodes.items() if uses[own["name"]] == 1}
    return {}
