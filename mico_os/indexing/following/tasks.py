"""The builds and syncs that a follower asks for. Each runs in a process of its own."""

import contextlib
import logging
from pathlib import Path

import orjson

from mico_os.errors import FormatError, InputError, NotFoundError, UsageError
from mico_os.generations.bundle import Bundle
from mico_os.generations.connect import connect
from mico_os.generations.lifecycle import live_generation, read_manifest
from mico_os.records import Json

log = logging.getLogger(__name__)

SHORTFALL = "shortfall"  # a file among the recorded bodies, by which a worker asks for training


def recorded_bodies(folder: Path) -> list[bytes]:
    return list(
        dict.fromkeys(line for file in sorted(folder.glob("*.jsonl")) for line in file.read_bytes().splitlines())
    )


def rebuild(name: str, source: str, where: Json, shards: int | None, recorded: Path, max_replicas: int | None) -> None:
    """A model that has learned from a log is kept where it still fits, since the log is not to be had here."""
    from mico_os.indexing.index import index
    from mico_os.indexing.maintenance import clean

    bodies, model = list(map(orjson.loads, recorded_bodies(recorded))), None
    with contextlib.suppress(FormatError, NotFoundError), contextlib.closing(connect(name, **where)) as engine:
        bundle = engine.store.open_bundle(live_generation(engine, read_manifest(engine)), Bundle.load)
        bodies += orjson.loads(bundle.bodies)
        if bundle.model.summary.get("link_coverage") and shards in (None, bundle.model.shards):
            model = bundle.model
    # What was recorded must never be the reason for having no copy.
    choices: list[Json] = [{"model": model, "bodies": bodies or None}] * bool(model)
    choices += [{"shards": shards, "bodies": bodies}] * bool(bodies)
    for choice in choices:
        try:
            index(name, from_index=source, max_replicas=max_replicas, **choice, **where)
            break
        except (InputError, UsageError) as error:
            log.warning("building without the earlier model or the recorded bodies, since: %s", error)
    else:
        index(name, from_index=source, shards=shards, max_replicas=max_replicas, **where)
    clean(name, previous=True, **where)  # an older copy is nothing to roll back to


def renew_statistics(name: str, where: Json) -> None:
    from mico_os.indexing.sync import sync_live_generation

    with contextlib.closing(connect(name, **where)) as engine:
        sync_live_generation(engine, is_unattended=True)
