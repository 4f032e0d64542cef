"""Making a generation live, with every write that it missed."""

import itertools
import logging
from collections.abc import Callable, Sequence
from dataclasses import replace

from mico_os.engines.manifest import Generation, Manifest
from mico_os.engines.protocol import BUILT_VERSION, Engine
from mico_os.errors import ConflictError, MicoError
from mico_os.indexing.generations import change_manifest, read_manifest, require_kept
from mico_os.indexing.shard_writer import VERSION_STRIDE, ShardWriter, Write, is_abandoned, newest_copies
from mico_os.indexing.writes import BATCH, batched, describe

log = logging.getLogger(__name__)

_ROUNDS = 20


def go_live(engine: Engine, writer: ShardWriter, switch: Callable[[Manifest, int], Manifest]) -> None:
    """`switch` gets the manifest and the journal's position, and returns the manifest with the generation live."""
    generation = writer.generation
    joining = replace(generation, joining=True)
    manifest = change_manifest(engine, lambda now: require_kept(engine, now, generation).updating(joining))
    while not manifest.is_live(generation):
        source = manifest.live
        try:
            if source:
                _catch_up(engine, source, writer)
        except MicoError:
            manifest = require_kept(engine, read_manifest(engine), generation)
            if manifest.live == source:
                raise
            continue
        position = engine.store.last_position()

        def change(now: Manifest, source: Generation | None = source, position: int = position) -> Manifest:
            require_kept(engine, now, generation)
            return switch(now, position) if now.live == source else now

        manifest = change_manifest(engine, change)


def _catch_up(engine: Engine, source: Generation, writer: ShardWriter) -> None:
    versions: dict[str, int] = {}
    deleted: set[str] = set()
    # Writes that were under way at the mark may land after it.
    under_way = (each for each in engine.store.entries(pending=True, generation=source.id) if not is_abandoned(each[1]))
    for _, entry in itertools.chain(under_way, engine.store.entries(writer.generation.mark)):
        if entry.generation != writer.generation.id:
            deleted.update(entry.deleted)
            for key in (*entry.upserted, *entry.deleted):
                versions[key] = max(versions.get(key, 0), entry.version)
    if versions:
        log.info("carrying over %s documents written meanwhile", f"{len(versions):,}")
    for ids in batched(versions, BATCH):
        _copy(engine, source, writer, ids, versions, deleted)


def _copy(
    engine: Engine,
    source: Generation,
    writer: ShardWriter,
    ids: Sequence[str],
    floor: dict[str, int],
    deleted: set[str],
) -> None:
    """Copy until the source holds still: a delete that overtakes a copy would otherwise be undone by it."""
    for _ in range(_ROUNDS):
        held = newest_copies(engine.locate(writer.generation, ids))
        wanted = newest_copies(engine.locate(source, ids, sources=True))
        writes = [
            Write(key, None, held[key].version + 1)
            for key in ids
            if key in deleted and key in held and key not in wanted
        ]
        for key, copy in wanted.items():
            # A sync resets the versions in the indices; the journal still has them.
            version = max(copy.version - copy.version % VERSION_STRIDE, floor[key])
            if version > BUILT_VERSION and (key not in held or held[key].version < version):
                writes.append(Write(key, copy.source, version))
        if not writes:
            return
        if rejected := writer.write(writes).rejected:
            raise ConflictError(f"a document written meanwhile does not fit the new mapping: {describe(rejected[0])}")
        remaining = newest_copies(engine.locate(source, list(wanted)))
        # Newer versions reach the target by their own writers.
        ids = [key for key in wanted if key not in remaining]
        deleted.update(ids)
    raise ConflictError("writes kept overtaking the switch; try again")
