"""Keeps our writes below the cluster's high disk watermark.

Past the flood stage, the engine refuses writes to every index on the node, the user's own too. So we stop one stage
earlier. Where the credentials may not read the nodes' statistics, nothing is checked.
"""

import math
import re
import time

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import tolerating
from mico_os.errors import EngineError
from mico_os.generations.catalog import is_on
from mico_os.records import Json

_DISK = "cluster.routing.allocation.disk."
REFUSALS = (400, 401, 403, 404, 405)  # of a role, or of a managed service
_UNITS = "bkmgtp"
_WRITE_AMPLIFICATION = 3  # for a while, a document is in the translog, in a segment and in the output of a merge
_CACHED_SECONDS = 1.0  # a node measures its disk no more often
_TRUSTED_SECONDS = 5.0  # others write to the disk too


class DiskFull(EngineError):
    """Going on would take a node past its high disk watermark."""


def cluster_settings(cluster: Cluster) -> Json:
    """The settings that are in force, with dotted keys."""
    params = {"include_defaults": "true", "flat_settings": "true", "filter_path": "*.cluster*"}
    levels = cluster.call("GET", "/_cluster/settings", None, params)
    return {**levels.get("defaults", {}), **levels.get("persistent", {}), **levels.get("transient", {})}


def _bytes_in(value: str) -> float | None:
    found = re.fullmatch(rf"([\d.]+)\s*([{_UNITS}])b?", value.strip().lower())
    return float(found[1]) * 1024 ** _UNITS.index(found[2]) if found else None


def reserved_bytes(settings: Json, disk_bytes: int) -> float:
    """What the high watermark keeps free. It is given as free bytes, or as a percentage or a ratio that is used."""
    if not is_on(settings.get(f"{_DISK}threshold_enabled", True)):
        return 0
    watermark = str(settings.get(f"{_DISK}watermark.high", "90%"))
    if (free := _bytes_in(watermark)) is not None:
        return free
    used = float(watermark[:-1]) / 100 if watermark.endswith("%") else float(watermark)
    headroom = _bytes_in(str(settings.get(f"{_DISK}watermark.high.max_headroom")))  # Elasticsearch 8.5 and later
    return min((1 - used) * disk_bytes, math.inf if headroom is None else headroom)


def _room_by_node(cluster: Cluster) -> dict[str, float]:
    """The bytes that each data node has left below its watermark."""
    with tolerating(*REFUSALS):
        found = cluster.call("GET", "/_nodes/data:true/stats/fs", None, {"filter_path": "nodes.*.fs.total"})
        disks = {node: own["fs"]["total"] for node, own in found.get("nodes", {}).items()}
        settings = cluster_settings(cluster)
        return {
            node: max(disk["available_in_bytes"] - reserved_bytes(settings, disk["total_in_bytes"]), 0)
            for node, disk in disks.items()
            if disk.get("total_in_bytes")  # a node may not know its disk
        }
    return {}


def stored_bytes(cluster: Cluster, indices: str) -> int:
    """The size of the primaries without their deleted documents, or 0 where the cluster does not say."""
    with tolerating(*REFUSALS):
        found = cluster.call("GET", f"/{indices}/_stats/store,docs", None, {"filter_path": "_all.primaries"})
        if docs := (primaries := found.get("_all", {}).get("primaries", {})).get("docs"):
            return int(primaries["store"]["size_in_bytes"] * docs["count"] / max(docs["count"] + docs["deleted"], 1))
    return 0


def check_disk_space(cluster: Cluster, size: int, replicas: int | None) -> None:
    """Refuse new indices whose primaries take `size` bytes, unless the nodes together have room."""
    if rooms := _room_by_node(cluster):
        needed = size * min(2 if replicas is None else 1 + replicas, len(rooms))
        if needed >= (room := sum(rooms.values())):
            raise DiskFull(
                f"the new indices need about {_megabytes(needed)}, replicas included, and {cluster.place} has "
                f"{_megabytes(room)} below its high disk watermark: free some disk space"
            )


def _megabytes(size: float) -> str:
    return f"{size / (1 << 20):,.0f} MB"


class DiskBudget:
    """For writes to some indices. It hands out half of their fullest node's room, and then measures again."""

    def __init__(self, cluster: Cluster, indices: str) -> None:
        self._cluster, self._indices = cluster, indices
        self._left, self._measured_at = 0.0, -math.inf

    def spend(self, size: int, amplification: int = _WRITE_AMPLIFICATION) -> None:
        """Call it before writing `size` bytes. Raises DiskFull."""
        cost, age = size * amplification, time.monotonic() - self._measured_at
        if cost >= self._left or age > _TRUSTED_SECONDS:
            time.sleep(max(_CACHED_SECONDS - age, 0))
            self._left, self._measured_at = self._least_room() / 2, time.monotonic()
        if cost >= self._left:
            raise DiskFull(
                f"stopped writing, since a node of {self._cluster.place} is at its high disk watermark: "
                "free some disk space"
            )
        self._left -= cost

    def _least_room(self) -> float:
        rooms = _room_by_node(self._cluster)
        holders = self._holders() if len(rooms) > 1 else None
        return min((room for node, room in rooms.items() if not holders or node in holders), default=math.inf)

    def _holders(self) -> set[str]:
        with tolerating(*REFUSALS):
            params = {"level": "shards", "filter_path": "indices.*.shards.*.routing.node"}
            indices = self._cluster.call("GET", f"/{self._indices}/_stats/docs", None, params).get("indices", {})
            return {copy["routing"]["node"] for each in indices.values() for copy in each["shards"]["0"]}
        return set()
