"""A new generation's way through the manifest: registered, stored and switched to, or else taken back."""

import contextlib
import logging
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from mico_os.errors import ConflictError, EngineError, MicoError
from mico_os.generations import lifecycle
from mico_os.generations.bundle import Bundle
from mico_os.generations.manifest import Generation, Manifest
from mico_os.generations.protocol import Engine
from mico_os.indexing.go_live import CatchingUp, go_live

log = logging.getLogger(__name__)


@contextlib.contextmanager
def registered(engine: Engine, generation: Generation) -> Iterator[None]:
    """The block makes the generation live. If it fails, what it made is removed; else what that has replaced."""
    try:
        lifecycle.register(engine, generation)
        lifecycle.sweep(engine)
        yield
    except BaseException as error:
        _take_back(engine, generation, error)
        raise
    try:
        lifecycle.sweep(engine)
        lifecycle.trim_journal(engine)
    except MicoError as error:
        log.warning("the build is live, but old indices remain (%s); `mico-os clean` removes them", error)


def publish(
    engine: Engine, generation: Generation, bundle: Bundle, synced: Generation | None, catching_up: CatchingUp
) -> None:
    """A sync passes the generation whose place this one takes."""
    with tempfile.TemporaryDirectory(prefix="mico-os-") as folder:
        bundle.save(Path(folder))
        stored = replace(engine.store.put_bundle(generation, Path(folder)), stored=True)
    go_live(engine, stored, bundle, lambda now, position: _switched(now, position, stored, synced), catching_up)


def _switched(manifest: Manifest, position: int, generation: Generation, synced: Generation | None) -> Manifest:
    old = manifest.live
    if synced is None:
        manifest = manifest.discarding(manifest.previous, *(g for g in manifest.building if g.id != generation.id))
        return replace(manifest, live=generation, previous=old and old.left_at(position), building=())
    if not manifest.is_live(synced):
        raise ConflictError(lifecycle.OVERTAKEN_SYNC)
    others = tuple(each for each in manifest.building if each.id != generation.id)
    return replace(manifest.discarding(old), live=generation, building=others)


def _take_back(engine: Engine, generation: Generation, error: BaseException) -> None:
    try:
        found = engine.store.read(hurry=True)
        lifecycle.abandon(engine, generation)
    except (MicoError, OSError):
        log.warning("this build's indices may remain; the next build, or `mico-os clean`, removes them")
        return
    if found and found[0].kept and isinstance(error, EngineError | OSError):
        # Being displaced shows first as a missing index. Name the cause instead.
        lifecycle.require_kept(engine, found[0], generation)
