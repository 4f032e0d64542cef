"""`rollback`, `clean` and `drop`. They touch only what the manifest names."""

import contextlib
import functools
import logging
import time
from dataclasses import replace
from typing import Any

from mico_os.engines.auth import Auth
from mico_os.engines.opensearch.faults import Blocked
from mico_os.errors import ConflictError, FormatError, MicoError, NotFoundError
from mico_os.generations.bundle import Bundle
from mico_os.generations.connect import Folder, connect
from mico_os.generations.journal.journal import Journal
from mico_os.generations.lifecycle import (
    DAY,
    change_manifest,
    discard_rivals,
    read_manifest,
    remove_discarded,
    trim_journal,
)
from mico_os.generations.manifest import Generation, Manifest
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View
from mico_os.indexing.catch_up import CopyingCatchUp
from mico_os.indexing.go_live import go_live
from mico_os.indexing.status import Status, read_status
from mico_os.writes.turns import wait_for

log = logging.getLogger(__name__)


def rollback(
    name: str,
    *,
    force: bool = False,
    url: str | None = None,
    engine: Any = None,
    data_dir: Folder | None = None,
    auth: Auth | None = None,
) -> Status:
    """Make the previous build live again, with the upserts and deletes made since. A second call undoes it.

    `force` goes on past writes that are in a lost shard or do not fit the old mapping, and logs their ids.
    """
    with contextlib.closing(connect(name, url, engine, data_dir, auth)) as target:
        manifest = read_manifest(target)
        if (previous := manifest.previous) is None:
            raise NotFoundError(f"{name!r} has no previous generation to go back to")
        target.counts(previous)  # fails unless every shard answers
        bundle = target.store.open_bundle(previous, Bundle.load)

        def switch(now: Manifest, position: int) -> Manifest:
            # A retraining would bring back the documents that this replaces.
            now = discard_rivals(now, "retrain")
            return replace(now, live=previous, previous=now.live and now.live.as_previous(position))

        try:
            if not force and _has_lost_writes(target, manifest, previous):
                raise ConflictError("the journal lacks some of the writes made since, as after a restore")
            go_live(target, previous, bundle, switch, functools.partial(CopyingCatchUp, force=force))
        except MicoError as error:
            if force:
                raise
            raise ConflictError(f"{error}; --force rolls back without the writes that cannot be copied") from None
        return read_status(target, read_manifest(target))


def _has_lost_writes(engine: Engine, manifest: Manifest, previous: Generation) -> bool:
    with contextlib.suppress(FormatError):  # a damaged model is a good reason to roll back
        if View.of_live(engine, manifest).unlogged_version:
            return True
    return any(entry.kind == "gap" for entry in engine.store.entries(previous.since + 1))


def clean(
    name: str,
    *,
    previous: bool = False,
    unfinished: bool = False,
    url: str | None = None,
    engine: Any = None,
    data_dir: Folder | None = None,
    auth: Auth | None = None,
) -> list[str]:
    """Remove replaced generations, and builds begun over a day ago. Returns the ids of the generations removed.

    `previous` also gives up the rollback; `unfinished` also ends builds and rollbacks that may still be running.
    """

    def change(manifest: Manifest) -> Manifest:
        dead = [each for each in manifest.building if unfinished or each.created < time.time() - DAY]
        manifest = manifest.without_handover(manifest.handover) if unfinished else manifest
        return manifest.with_discarded(*dead, manifest.previous if previous else None)

    with contextlib.closing(connect(name, url, engine, data_dir, auth)) as target:
        manifest = read_manifest(target)
        try:
            target.restore_aliases(manifest)
            live = change_manifest(target, change).live
            removed = remove_discarded(target)
        except Blocked as blocked:
            # A full disk blocks the manifest too, but not the deleting of indices, which is what lifts the block.
            manifest = change(manifest)
            removed = [each for each in manifest.discarded if not manifest.needs_indices_of(each)]
            for generation in removed:
                target.remove(generation)
            log.warning("the manifest could not be changed; run this again when there is room: %s", blocked)
            return [generation.id for generation in removed]
        trim_journal(target)
        if live:
            journal = Journal(target.store, live.start or 0).read()
            wait_for(target, journal, journal.open.values())
        return [generation.id for generation in removed]


def drop(
    name: str, *, url: str | None = None, engine: Any = None, data_dir: Folder | None = None, auth: Auth | None = None
) -> None:
    """Delete every generation of `name`, and its manifest."""
    with contextlib.closing(connect(name, url, engine, data_dir, auth)) as target:
        manifest = read_manifest(target)
        with contextlib.suppress(Blocked):  # under a full disk indices can still be deleted
            manifest = change_manifest(target, lambda now: now.with_discarded(*now.kept))
        for generation in (*manifest.kept, *manifest.discarded):
            target.remove(generation)
            with contextlib.suppress(Blocked):
                target.store.remove_bundle(generation)
        target.store.destroy()
