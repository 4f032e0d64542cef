"""Makes a generation live, with every write that it missed.

It is caught up while writes go on. Then a handover holds them, the last few are copied, and the manifest switches.
"""

import contextlib
import logging
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace

from mico_os.errors import ConflictError, MicoError, Rejection
from mico_os.generations.bundle import Bundle
from mico_os.generations.journal.earlier import earlier_entries
from mico_os.generations.journal.entry import Entry
from mico_os.generations.lifecycle import change_manifest, read_manifest, require_kept
from mico_os.generations.manifest import Generation, Manifest
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View
from mico_os.writes.closing import newest_copies
from mico_os.writes.shard_writer import ShardWriter, Write
from mico_os.writes.turns import after_handover, take_turn, wait_for
from mico_os.writes.writer import BATCH, batched, describe

log = logging.getLogger(__name__)

_HANDOVERS = 20
_FEW = 100  # documents that take little longer to copy than one, so writers may as well wait for them

Switch = Callable[[Manifest, int], Manifest]


def go_live(engine: Engine, generation: Generation, bundle: Bundle, switch: Switch, force: bool = False) -> None:
    """`switch` gets the manifest and the journal's position, and returns the manifest with the generation live.

    With `force`, writes that cannot be carried over are listed in warnings instead of stopping the switch.
    """

    def require_waiting(now: Manifest) -> Manifest:
        if not any(each.id == generation.id and each.since == generation.since for each in now.kept):
            require_kept(engine, now, generation)
            raise ConflictError(f"another switch of {engine.name!r} came between; see `mico-os status`")
        return now

    manifest = change_manifest(engine, lambda now: require_waiting(now).updating(generation))
    catch_up = _CatchUp(engine, manifest, generation, bundle, force)
    for _ in range(_HANDOVERS):
        catch_up.nearly()
        handover = secrets.token_hex(6)

        def begin(now: Manifest, handover: str = handover) -> Manifest:
            return now if now.handover or now.is_live(generation) else replace(require_waiting(now), handover=handover)

        def finish(now: Manifest, handover: str = handover) -> Manifest:
            if now.handover != handover:
                return now
            return switch(require_waiting(now), catch_up.position).ending(handover)

        try:
            if (manifest := change_manifest(engine, begin)).handover == handover and catch_up.wholly(handover):
                manifest = change_manifest(engine, finish)
        except BaseException:
            with contextlib.suppress(MicoError):
                change_manifest(engine, lambda now: now.ending(handover))  # noqa: B023
            raise
        if manifest.is_live(generation):
            return
    raise ConflictError("the switch kept being interrupted by other processes; try again")


class _CatchUp:
    """Copies from the live generation the documents that were written since the target's mark."""

    def __init__(self, engine: Engine, manifest: Manifest, target: Generation, bundle: Bundle, force: bool) -> None:
        self._engine, self._target, self._force = engine, target, force
        start = min(each.start or 0 for each in (target, manifest.live or target))
        view = View.load(engine, manifest, target, bundle, start)
        self._journal, self._writer = view.journal, ShardWriter(engine, view)
        self._writer.note_gap()
        # A build is how a lost shard is made good, so a write that is stuck there must not stop it.
        self._despite_lost_shards = force or (target.purpose == "index" and target in manifest.building)
        self._missed: dict[str, bool] = {}  # by id, whether its last write was a delete
        self.position = target.since  # up to which the journal is in `_missed`
        if target.mark is not None:
            self._note(list(earlier_entries(engine.store, target.mark)))

    def _note(self, entries: Sequence[Entry]) -> None:
        for entry in entries:
            if not entry.carried and entry.generation != self._target.id:
                self._missed |= dict.fromkeys(entry.written, False) | dict.fromkeys(entry.deleted, True)

    def _follow(self, position: int) -> None:
        while self.position < position:
            entries = self._journal.since(self.position, min(position - self.position, BATCH))
            self._note(entries)
            self.position += len(entries)

    def _wait_for_open_batches(self) -> None:
        wait_for(self._engine, self._journal, self._journal.open.values(), self._despite_lost_shards)
        self._follow(self._journal.position)

    def nearly(self) -> None:
        """Until little is left, or writers outrun it."""
        after_handover(self._engine, self._journal.read())
        self._wait_for_open_batches()
        if self._missed:
            log.info("carrying over the writes to %s documents", f"{len(self._missed):,}")
        before = float("inf")
        while self._missed and len(self._missed) < before:
            before = len(self._missed)
            for ids in batched(list(self._missed), BATCH):
                self._copy(ids, None)
            self._wait_for_open_batches()
            if len(self._missed) <= _FEW:
                return

    def wholly(self, handover: str) -> bool:
        """False means that a writer has ended the handover."""
        self._journal.append(lambda: Entry("seal", ""))
        self._wait_for_open_batches()
        while self._missed:
            if read_manifest(self._engine).handover != handover:
                return False
            for ids in batched(list(self._missed), BATCH):
                self._copy(ids, handover)
            self._wait_for_open_batches()
        return True

    def _copy(self, ids: Sequence[str], handover: str | None) -> None:
        engine = self._engine
        turn = take_turn(engine, self._journal.read(), ids, handover)
        self._follow(turn.position)
        source = require_kept(engine, turn.manifest, self._target).live
        if source is None or source.id == self._target.id:
            self._missed.clear()
        if source is None or not (self._missed and turn.ids):
            return
        try:
            engine.refresh(source)
            held = newest_copies(engine.locate(source, turn.ids, sources=True, partial=self._force))
        except MicoError:
            if read_manifest(engine).is_live(source):
                raise
            return
        writes = [Write(key, "replace", copy.source, copy.routing) for key, copy in held.items()]
        writes += [Write(key, "delete") for key in turn.ids if key not in held and self._missed[key]]
        # Without `force`, a document can be absent only because a build has replaced the one that it was written to.
        absent = [key for key in turn.ids if key not in held and not self._missed[key]]
        written, rejected, *_ = self._writer.carry_out(self._writer.prepare(writes), turn, carried=True)
        if rejected and not self._force:
            raise ConflictError(
                f"a live write does not fit the mapping of generation {self._target.id}: {describe(rejected[0])}"
            )
        for rejection in rejected + [Rejection(key, "its shard does not answer") for key in absent if self._force]:
            log.warning("not carried over: %s", describe(rejection))
        for key in (*written, *absent, *(rejection.id for rejection in rejected)):
            self._missed.pop(key, None)
