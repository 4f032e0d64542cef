"""Creates one index, within what the cluster demands and in spite of its templates."""

import re

from mico_os.engines.fields import leaves
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault, tolerating
from mico_os.errors import EngineError, UsageError
from mico_os.records import Json

_EXPANDING = "index.auto_expand_replicas"
_ZONES = re.compile(r"multiple of total awareness attributes \[(\d+)]")
# The engine's defaults, given explicitly so that no index template overrides them.
_STOCK_MAPPINGS = {
    "_source": {"enabled": True, "includes": [], "excludes": []},
    "_routing": {"required": False},
    "dynamic": True,
    "date_detection": True,
    "numeric_detection": False,
}
# By the type of a vector field: the setting that keeps its vectors in `_source`, in the releases that have it.
_KEEPING_VECTORS = {
    "knn_vector": "index.knn.derived_source.enabled",
    **dict.fromkeys(("dense_vector", "sparse_vector", "rank_vectors"), "index.mapping.exclude_source_vectors"),
}
VECTOR_TYPES = tuple(_KEEPING_VECTORS)


def create_index(cluster: Cluster, index: str, alias: str, settings: Json, mappings: Json) -> None:
    """Safe to repeat."""
    types = {value for path, value in leaves(mappings) if path.endswith(".type")}  # in dynamic templates too
    optional = {setting for kind, setting in _KEEPING_VECTORS.items() if kind in types}
    settings = settings | dict.fromkeys(optional, False)
    while True:
        body = {"settings": settings, "mappings": _STOCK_MAPPINGS | mappings, "aliases": {alias: {}}}
        try:
            if not cluster.call("PUT", f"/{index}", body).get("shards_acknowledged", True):
                _require_a_node(cluster, index)
            return
        except Fault as fault:
            if fault.kind == "resource_already_exists_exception":  # an answer was lost on the way
                return
            adapted = {key: value for key, value in settings.items() if key not in optional or key not in str(fault)}
            if zones := _ZONES.search(str(fault)):
                adapted = _balanced(settings, int(zones[1]))
            if fault.status != 400 or adapted == settings:
                raise
            settings = adapted


def _balanced(settings: Json, zones: int) -> Json:
    """Under zone balance, the copies of a shard must be a multiple of the zones."""
    if settings[_EXPANDING] == "false":
        raise UsageError(f"the cluster balances copies over {zones} zones: use --replicas {zones - 1}, or leave it out")
    return settings | {_EXPANDING: f"0-{zones - 1}", "index.number_of_replicas": zones - 1}


def _require_a_node(cluster: Cluster, index: str) -> None:
    """Raises if no node will hold the index. Loading would otherwise wait for minutes, and blame the documents."""
    with tolerating(403):
        if cluster.call("GET", f"/_cluster/health/{index}")["initializing_shards"] == 0:
            try:
                cluster.call("GET", f"/{index}/_count")
            except Fault:
                with tolerating(404):
                    cluster.call("DELETE", f"/{index}")
                raise EngineError(
                    f"no node of {cluster.place} will hold {index}: check disk space and the cluster's allocation rules"
                ) from None
