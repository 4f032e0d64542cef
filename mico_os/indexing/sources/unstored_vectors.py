"""Vectors that an index leaves out of `_source`. They are read from its doc values, and the copy stores them."""

from collections.abc import Sequence

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import is_complete, tolerating
from mico_os.errors import InputError
from mico_os.records import Json

_SCRIPT = "doc[params.field].size() == 0 ? null : doc[params.field].value"


def options_to_read(cluster: Cluster, index: str, names: Sequence[str]) -> Json:
    """What a search must ask for to get them as `fields`. Each way is tried on a document that has one."""
    scripts = {name: {"script": {"source": _SCRIPT, "params": {"field": name}}} for name in names}
    trial = {"query": {"bool": {"should": [{"exists": {"field": name}} for name in names]}}, "size": 1}
    for options in ({"docvalue_fields": list(names)}, {"script_fields": scripts, "_source": True}):
        with tolerating(400, 500):
            response = cluster.call("POST", f"/{index}/_search", trial | options)
            if is_complete(response) and all(hit.get("fields") for hit in response["hits"]["hits"]):
                return options
    raise InputError(
        f"{index} leaves {', '.join(names)} out of _source, and the engine gives those vectors neither as doc values "
        "nor by a script, so they cannot be copied. Build from the documents' files instead"
    )
