"""Writes must name an alias, so that one to a deleted index fails instead of creating it anew."""

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault
from mico_os.errors import EngineError
from mico_os.generations.manifest import Generation

# Without a pipeline, since a cluster's templates may have given one to indices that an earlier release created.
WRITE_PARAMS = {"require_alias": "true", "pipeline": "_none"}


def write_alias(generation: Generation, shard: int) -> str:
    return f"{generation.prefix}-w{shard}"


def control_alias(index: str) -> str:
    return f"{index}-w"


def restore_alias(cluster: Cluster, index: str, alias: str) -> bool:
    """Put back an alias that a restore left out. False means that the index itself is gone."""
    try:
        cluster.call("PUT", f"/{index}/_alias/{alias}")
    except Fault as fault:
        if fault.status == 403:
            raise EngineError(
                f"{index} is gone, or lacks its alias, as after a restore. `mico-os clean` puts an alias back, "
                "with credentials that may build"
            ) from None
        if fault.status != 404:
            raise
        return False
    return True
