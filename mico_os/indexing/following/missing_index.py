"""What to tell a user who serves a name that the cluster does not have."""

from cachetools.func import ttl_cache
from rapidfuzz import fuzz

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault, tolerating
from mico_os.engines.steps import Request
from mico_os.indexing.sources.user_mapping import index_path

_NAMES_SHOWN = 10
_LISTING_SECONDS, _EXISTENCE_SECONDS = 10, 1  # for which an answer is kept, since the callers poll


@ttl_cache(ttl=_EXISTENCE_SECONDS)
def is_missing(cluster: Cluster, name: str) -> bool:
    try:
        cluster.send(Request("GET", f"/{index_path(name)}", None, {"filter_path": "*.aliases"}), hurry=True)
    except Fault as fault:
        return fault.status == 404
    return False


@ttl_cache(ttl=_LISTING_SECONDS)
def _existing_names(cluster: Cluster, name: str) -> list[str]:
    """The user's own indices and aliases, those most like `name` first."""
    with tolerating(400, 403):
        indices = cluster.send(Request("GET", "/_alias"), hurry=True)
        names = {*indices, *(alias for each in indices.values() for alias in each.get("aliases", ()))}
        own = (each for each in names if not each.startswith((".", "mico-")))
        return sorted(own, key=lambda each: (-fuzz.ratio(name, each), each))[:_NAMES_SHOWN]
    return []


def missing_index_warning(cluster: Cluster, name: str) -> str:
    others = f", which has {', '.join(names)}" if (names := _existing_names(cluster, name)) else ""
    return f"there is no such index in {cluster.place}{others}; waiting for it"


def names_to_show(cluster: Cluster, name: str) -> list[str]:
    """For the status, which needs no credentials. So it does not list a cluster that does."""
    return [] if cluster.signs_in else _existing_names(cluster, name)
