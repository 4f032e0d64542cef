"""Health checks of a name's indices in the cluster, and the repair of their aliases."""

import logging
import re
import time

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import tolerating
from mico_os.generations.catalog import Catalog, is_on
from mico_os.generations.manifest import Generation, Manifest, index_prefix
from mico_os.generations.opensearch.aliases import control_alias, restore_alias, write_alias
from mico_os.records import Json

log = logging.getLogger(__name__)

_REPLICA_SECONDS, _POLL_SECONDS = 120, 0.25


def _held(cluster: Cluster, name: str, control: str) -> Json:
    """Every index that may be the name's. A wildcard passes over those that are closed."""
    params = {"flat_settings": "true", "expand_wildcards": "open,closed"}
    with tolerating(403):
        return cluster.call("GET", f"/{index_prefix(name)}.*,{control}", None, params)
    return {}


def _without_alias(held: Json, control: str, manifest: Manifest) -> dict[str, str]:
    wanted = {each.index(n): write_alias(each, n) for each in manifest.kept for n in range(each.shards)}
    wanted[control] = control_alias(control)
    return {index: alias for index, alias in wanted.items() if index in held and alias not in held[index]["aliases"]}


def restore_aliases(cluster: Cluster, name: str, control: str, manifest: Manifest) -> None:
    for index, alias in _without_alias(_held(cluster, name, control), control, manifest).items():
        restore_alias(cluster, index, alias)


def health_problems(cluster: Cluster, name: str, control: str, manifest: Manifest) -> list[str]:
    if not (held := _held(cluster, name, control)):
        return []
    live = [index for index in (manifest.live.indices if manifest.live else ()) if index in held]
    settings = {index: held[index]["settings"] for index in (control, *live)}
    found = []
    if lacking := _without_alias(held, control, manifest):
        found.append(f"{_some(list(lacking))} no write alias, as after a restore: run `mico-os clean {name}`")
    for block in ("read_only_allow_delete", "read_only", "write"):
        if blocked := [index for index, own in settings.items() if is_on(own.get(f"index.blocks.{block}"))]:
            full = f"free disk space, as `mico-os clean {name} --previous` does"
            remedy = full if block.endswith("delete") else "set it to null"
            found.append(f"{_some(blocked)} index.blocks.{block}, so writes fail: {remedy}")
    if piped := [index for index, own in settings.items() if own.get("index.final_pipeline", "_none") != "_none"]:
        found.append(f"{_some(piped)} an index.final_pipeline, which changes what is written: set it to _none")
    if unlike := _unlike_fields([held[index]["mappings"] for index in live]):
        found.append(f"the shards do not map {', '.join(unlike[:5])} alike: run `mico-os sync {name}`")
    if manifest.previous and (lost := [index for index in manifest.previous.indices if index not in held]):
        found.append(f"{lost[0]} is gone, so there is no rollback: run `mico-os clean {name} --previous`")
    known = {each.creator for each in (*manifest.kept, *manifest.discarded)}
    # Long names share the start of their indices' names.
    own = re.compile(rf"mico-{re.escape(name)}\.([0-9a-f]{{12}})\.\d+" if len(name) < 32 else "$^")
    for stray in sorted({match[1] for index in held if (match := own.fullmatch(index))} - known):
        found.append(
            f"the manifest does not know the indices mico-{name}.{stray}.*, as when it was restored from before they "
            "were built: restore a later one, or delete them"
        )
    return found


def _some(indices: list[str]) -> str:
    return f"{indices[0]} has" if len(indices) == 1 else f"{indices[0]} and {len(indices) - 1} more have"


def _unlike_fields(mappings: list[Json]) -> list[str]:
    distinct = [each for at, each in enumerate(mappings) if each not in mappings[:at]]
    types = [{(name, own.options.get("type")) for name, own in Catalog(each, {}).fields.items()} for each in distinct]
    return sorted(
        {name for each in types for name, kind in each - set.intersection(*types) if kind not in (None, "alias")}
    )


def wait_for_replicas(cluster: Cluster, generation: Generation) -> None:
    """Under segment replication a refresh reaches the replicas later, and until then they answer with less."""
    deadline, params = (
        time.monotonic() + _REPLICA_SECONDS,
        {"level": "shards", "filter_path": "indices.*.shards.0.docs"},
    )
    with tolerating(403):
        while time.monotonic() < deadline:
            indices = cluster.call("GET", f"/{generation.prefix}.*/_stats/docs", None, params).get("indices", {})
            if all(len({copy["docs"]["count"] for copy in each["shards"]["0"]}) == 1 for each in indices.values()):
                return
            time.sleep(_POLL_SECONDS)
        log.warning("some replicas still lag behind their primaries")
