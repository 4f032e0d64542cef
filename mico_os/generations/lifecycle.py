"""Changes to the manifest, and the removal of what it has discarded."""

import logging
import time
from collections.abc import Callable
from dataclasses import replace

from mico_os.engines.opensearch.faults import Blocked
from mico_os.errors import ConflictError, NotFoundError
from mico_os.generations.journal.earlier import earlier_entries
from mico_os.generations.journal.journal import Journal
from mico_os.generations.manifest import FORMAT, Generation, Manifest, Mark
from mico_os.generations.protocol import Engine

log = logging.getLogger(__name__)

DAY = 24 * 3600
_JOURNAL_KEPT = 7 * DAY  # a build that is still reading its documents is not in the manifest yet
_SWAPS = 50
OVERTAKEN_SYNC = "another generation went live during the sync, which therefore changed nothing"


def read_manifest(engine: Engine, hurry: bool = False) -> Manifest:
    found = engine.store.read(hurry)
    if found is None:
        raise NotFoundError(f"nothing is indexed as {engine.name!r} in {engine.place}")
    return found[0]


def live_generation(engine: Engine, manifest: Manifest) -> Generation:
    if manifest.live is None:
        raise NotFoundError(f"nothing is live as {engine.name!r} in {engine.place}: no build has finished")
    return manifest.live


def change_manifest(engine: Engine, change: Callable[[Manifest], Manifest], create: bool = False) -> Manifest:
    """`change` must be safe to apply twice, since a swap whose answer was lost looks like a conflict."""
    for _ in range(_SWAPS):
        found = engine.store.read()
        if found is None and not create:
            raise ConflictError(f"{engine.name!r} was dropped meanwhile")
        manifest, token = found or (Manifest(), None)
        if (changed := change(manifest)) == manifest:
            return manifest
        if engine.store.write(changed, token):
            return replace(changed, format=FORMAT)
    raise ConflictError(f"other processes keep changing {engine.name!r}; try again")


def take_mark(engine: Engine) -> Mark:
    """The journal's position, taken before a build reads its documents. Later writes are carried over to it."""
    manifest = found[0] if (found := engine.store.read()) else Manifest()
    earlier = None
    if manifest.format < FORMAT:
        earlier = max((entry.position for entry in earlier_entries(engine.store)), default=-1)
    start = max((each.start or 0 for each in manifest.kept), default=0)
    return Mark(Journal(engine.store, start).read().position if found else 0, earlier)


def require_kept(engine: Engine, manifest: Manifest, generation: Generation) -> Manifest:
    if not manifest.keeps(generation):
        raise ConflictError(
            f"another build of {engine.name!r}, a rollback or a clean-up took over; this one changed nothing"
        )
    return manifest


def check_room_early(engine: Engine, shards: int, replicas: int | None, size: int) -> bool:
    """Refuse a build that cannot fit. False means that it is too soon to say: a build first removes leftovers."""
    found = engine.store.read()
    if found and (found[0].building or found[0].discarded):
        return False
    engine.check_room(shards, replicas, size)
    return True


def register(engine: Engine, generation: Generation) -> None:
    """Of two of a kind the later one wins, so a dead one never blocks the next. Only `index` displaces other kinds."""

    def change(manifest: Manifest) -> Manifest:
        if any(each.id == generation.id for each in (*manifest.kept, *manifest.discarded)):
            return require_kept(engine, manifest, generation)
        if generation.creator != generation.id and not (manifest.live and manifest.live.prefix == generation.prefix):
            raise ConflictError(OVERTAKEN_SYNC)
        manifest = discard_rivals(manifest, generation.purpose)
        return replace(manifest, building=(*manifest.building, generation))

    change_manifest(engine, change, create=generation.purpose == "index")


def discard_rivals(manifest: Manifest, purpose: str) -> Manifest:
    return manifest.with_discarded(*(each for each in manifest.building if purpose in ("index", each.purpose)))


def remove_discarded(engine: Engine, finished: Generation | None = None) -> list[Generation]:
    """Remove discarded generations. `finished` is one whose builder is known to have stopped."""
    manifest = read_manifest(engine)
    discarded = manifest.discarded
    for generation in discarded:
        if not manifest.needs_indices_of(generation):
            engine.remove(generation)
        engine.store.remove_bundle(generation)
    # A displaced builder may still create indices, so its generation is remembered for a day.
    done = {each.id for each in discarded if each.stored or each.created < time.time() - DAY}
    done |= {finished.id} if finished else set()
    change_manifest(engine, lambda now: replace(now, discarded=tuple(g for g in now.discarded if g.id not in done)))
    return list(discarded)


def trim_journal(engine: Engine) -> None:
    kept, old = read_manifest(engine).kept, time.time() - _JOURNAL_KEPT
    engine.store.forget(min((each.start or 0 for each in kept), default=0), old)
    if all(each.start is not None and each.mark is None for each in kept):
        engine.store.forget_earlier_entries(old)


def abandon(engine: Engine, generation: Generation) -> None:
    """Remove a build that failed. After a first build, nothing at all is left of the name."""
    if engine.store.read() is None:
        if generation.creator == generation.id:
            engine.remove(generation)
        return

    def change(manifest: Manifest) -> Manifest:
        went_live = any(each and each.id == generation.id for each in (manifest.live, manifest.previous))
        return manifest if went_live else manifest.with_discarded(generation)

    try:
        change_manifest(engine, change)
    except Blocked:
        # A full disk blocks the manifest, but not the deleting of indices, which is what lifts the block.
        if generation.creator == generation.id and generation in read_manifest(engine).building:
            engine.remove(generation)
        raise
    remove_discarded(engine, finished=generation)
    if not read_manifest(engine).kept:
        engine.store.destroy()
