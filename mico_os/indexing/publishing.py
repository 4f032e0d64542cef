"""Registers a new generation in the manifest, stores its bundle and makes it live, or removes it after a failure."""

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
from mico_os.indexing.go_live import CatchUpFactory, go_live

log = logging.getLogger(__name__)


@contextlib.contextmanager
def registered(engine: Engine, generation: Generation) -> Iterator[None]:
    """Wraps the making of a generation. Afterwards it removes what was replaced, or after a failure what was made."""
    try:
        lifecycle.register(engine, generation)
        lifecycle.remove_discarded(engine)
        yield
    except BaseException as error:
        _remove_failed_build(engine, generation, error)
        raise
    try:
        lifecycle.remove_discarded(engine)
        lifecycle.trim_journal(engine)
    except MicoError as error:
        log.warning("the build is live, but old indices remain (%s); `mico-os clean` removes them", error)


def publish(
    engine: Engine, generation: Generation, bundle: Bundle, synced: Generation | None, make_catch_up: CatchUpFactory
) -> None:
    """Stores the bundle and goes live. For a sync, `synced` is the generation that this one replaces."""
    with tempfile.TemporaryDirectory(prefix="mico-os-") as folder:
        bundle.save(Path(folder))
        stored = replace(engine.store.put_bundle(generation, Path(folder)), stored=True)
    go_live(engine, stored, bundle, lambda now, position: _switched(now, position, stored, synced), make_catch_up)


def _switched(manifest: Manifest, position: int, generation: Generation, synced: Generation | None) -> Manifest:
    old = manifest.live
    others = tuple(each for each in manifest.building if each.id != generation.id)
    if synced is None:
        # A build from files brings newer documents than a retraining has, so it goes on.
        spared = tuple(each for each in others if (generation.purpose, each.purpose) == ("retrain", "index"))
        manifest = manifest.with_discarded(manifest.previous, *(each for each in others if each not in spared))
        return replace(manifest, live=generation, previous=old and old.as_previous(position), building=spared)
    if not manifest.is_live(synced):
        raise ConflictError(lifecycle.OVERTAKEN_SYNC)
    return replace(manifest.with_discarded(old), live=generation, building=others)


def _remove_failed_build(engine: Engine, generation: Generation, error: BaseException) -> None:
    try:
        found = engine.store.read(hurry=True)
        lifecycle.abandon(engine, generation)
    except (MicoError, OSError):
        log.warning("this build's indices may remain; the next build, or `mico-os clean`, removes them")
        return
    if found and found[0].kept and isinstance(error, EngineError | OSError):
        # A build that another has displaced first notices a missing index. Report the real cause.
        lifecycle.require_kept(engine, found[0], generation)
