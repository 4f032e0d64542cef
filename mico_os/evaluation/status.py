"""`mico_os.status`: what is live and, given a recent log, whether routing still serves it."""

import contextlib
from dataclasses import replace
from typing import Any

from mico_os.engines.auth import Auth
from mico_os.generations.connect import Folder, connect
from mico_os.generations.lifecycle import live_generation, read_manifest
from mico_os.indexing.replicas.load import Load
from mico_os.indexing.replicas.scaling import measure_load
from mico_os.indexing.status import Status, read_status
from mico_os.inputs import ReadOptions, Source

_BUSY_NODE = 1.25  # times the mean load. A cluster is as full as its busiest node, so this wastes a fifth of it


def status(
    name: str,
    *,
    log: Source | None = None,
    read: ReadOptions | None = None,
    url: str | None = None,
    engine: Any = None,
    data_dir: Folder | None = None,
    auth: Auth | None = None,
) -> Status:
    """Describe the live generation. With a recent `log`, also measure whether routing still serves it."""
    with contextlib.closing(connect(name, url, engine, data_dir, auth)) as target:
        manifest = read_manifest(target)
        load = measure_load(target, live_generation(target, manifest))  # before the searches of the checks below
        found = read_status(target, manifest)
        found = replace(found, load=load, advice=found.advice + _load_advice(name, load))
        if log is None:
            return found
        # Imported here, since it loads scipy, which a plain status does not need.
        from mico_os.evaluation.drift import measure_drift

        drift = measure_drift(target, log, read)
        fallen = [f"coverage has fallen since training: run `mico-os retrain {name}` with this log"] * drift.retrain
        return replace(found, drift=drift, advice=found.advice + fallen, problems=found.problems + fallen)


def _load_advice(name: str, load: Load | None) -> list[str]:
    if not (load and load.is_reliable) or (busiest := max(load.nodes.values()) * len(load.nodes)) <= _BUSY_NODE:
        return []
    return [
        f"the busiest node gets {busiest:.2f} x the mean load: `mico-os sync {name} --max-replicas N` gives hot shards "
        "more replicas"
    ]
