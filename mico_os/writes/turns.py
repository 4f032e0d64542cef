"""Locking for writers. An open batch locks its ids, and a handover between generations locks them all.

No lock lasts for ever: whoever has waited long enough breaks it. That is always safe, so the clock decides only how
long a dead process is waited for.
"""

import logging
import random
import time
import weakref
from collections.abc import Collection, Iterable, Iterator
from typing import NamedTuple

from mico_os.engines.opensearch.faults import Blocked
from mico_os.errors import FormatError, ShardError
from mico_os.generations.journal.entry import Entry
from mico_os.generations.journal.journal import Journal
from mico_os.generations.lifecycle import change_manifest, read_manifest
from mico_os.generations.manifest import FORMAT, Manifest
from mico_os.generations.protocol import Engine
from mico_os.writes.closing import close, settle

log = logging.getLogger(__name__)

# A handover that has added nothing to the journal for this long is ended. Copying one batch takes about a second.
HANDOVER_SECONDS = 10.0
_FIRST_PAUSE, _LONGEST_PAUSE = 0.005, 0.2  # from about the time of one small write
_MANIFEST_SECONDS = 1.0  # for which a writer goes by a manifest that it has read, and so spares a request a write
# A cache by journal: the last manifest that showed no handover, the position before it was read, and the time.
_RECENT_MANIFESTS: weakref.WeakKeyDictionary[Journal, tuple[Manifest, int, float]] = weakref.WeakKeyDictionary()


class Turn(NamedTuple):
    manifest: Manifest
    position: int  # in the journal. What is read from now on is valid unless a later entry touches it
    ids: list[str]  # those that no batch has locked


def _pauses() -> Iterator[float]:
    """Yields the seconds waited so far, after a longer pause each time."""
    began, pause = time.monotonic(), _FIRST_PAUSE
    while True:
        yield time.monotonic() - began
        time.sleep(pause * random.uniform(0.5, 1))
        pause = min(2 * pause, _LONGEST_PAUSE)


def after_handover(engine: Engine, journal: Journal, own: str | None = None) -> tuple[Manifest, int]:
    """The manifest and the journal's position, at a moment with no handover but the caller's `own`.

    The caller has just read the journal. A handover that the manifest does not show yet seals it after that position.
    """
    seen, since = None, 0.0
    for waited in _pauses():
        position = journal.read().position if seen else journal.position
        manifest, read_at, read_when = _RECENT_MANIFESTS.get(journal) or (Manifest(), -1, 0.0)
        if journal.sealed <= read_at and time.monotonic() < read_when + _MANIFEST_SECONDS:
            break  # no generation goes live without a seal
        manifest = read_manifest(engine)
        if manifest.handover is None and manifest.format == FORMAT:
            _RECENT_MANIFESTS[journal] = manifest, position, time.monotonic()
        if manifest.handover in (None, own):
            break
        if seen != (manifest.handover, position):
            seen, since = (manifest.handover, position), waited
        elif waited - since > HANDOVER_SECONDS:
            log.warning("ended a switch of %r that had stalled", engine.name)
            change_manifest(engine, lambda now: now.without_handover(manifest.handover))  # noqa: B023
    return manifest, position


def holders_of(journal: Journal, ids: Collection[str]) -> list[Entry]:
    return [opening for opening in journal.open.values() if not opening.locked.isdisjoint(ids)]


def take_turn(engine: Engine, journal: Journal, ids: Collection[str], own_handover: str | None = None) -> Turn:
    """The ids that are unlocked, by a journal that has just been read. If there are none, it waits and gives none."""
    manifest, position = after_handover(engine, journal, own_handover)
    holders = holders_of(journal, ids)
    if not (free := [key for key in ids if not any(key in opening.locked for opening in holders)]):
        wait_for(engine, journal, holders)
    return Turn(manifest, position, free)


def wait_for(engine: Engine, journal: Journal, openings: Iterable[Entry], despite_lost_shards: bool = False) -> None:
    """Waits until the batches are closed. Those whose lease runs out are closed from here."""
    waiting = list(openings)
    for waited in _pauses():
        for opening in waiting:
            if opening.id in journal.open and max(waited, time.time() - opening.time) > opening.lease:
                _take_over(engine, journal, opening, despite_lost_shards)
        if not (waiting and (waiting := [each for each in waiting if each.id in journal.open])):
            return
        journal.read()


def _take_over(engine: Engine, journal: Journal, opening: Entry, despite_lost_shards: bool) -> None:
    manifest, landed = read_manifest(engine), set[str]()
    for generation in (each for each in manifest.kept if each.id == opening.generation):
        try:
            landed = settle(engine, generation, opening)
        except (Blocked, FormatError, ShardError):
            # A broken generation that is not live must not hold up writes to the one that is.
            if read_manifest(engine).is_live(generation) and not despite_lost_shards:
                raise
    close(journal, opening, landed)
