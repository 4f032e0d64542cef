"""Upserts, updates and deletes, in batches to whichever generation is live."""

import itertools
import logging
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from mico_os.engines.fields import id_too_long
from mico_os.errors import ConflictError, MicoError, RejectedError, Rejection
from mico_os.generations.journal.journal import Journal, Rewritten
from mico_os.generations.lifecycle import change_manifest, live_generation, read_manifest
from mico_os.generations.manifest import FORMAT
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View, ViewCache
from mico_os.inputs import ReadOptions, Source
from mico_os.inputs.messages import listed, plural, shown
from mico_os.writes.closing import finish_moves
from mico_os.writes.from_input import writes_in
from mico_os.writes.lookup import ids_in
from mico_os.writes.shard_writer import ShardWriter, Write
from mico_os.writes.turns import Turn, take_turn, wait_for

log = logging.getLogger(__name__)

BATCH = 1000
_CLEANUP_SECONDS = 30
_ABANDONED_SECONDS = 600
_MAX_ROUNDS = 1000  # of waiting for other batches, or losing to them
_MAX_TAKEOVERS = 8  # the lease doubles each time, so the last is minutes long
_Item = TypeVar("_Item")
# Of some ids, those whose documents meet a condition now.
Condition = Callable[[View, Sequence[str]], Collection[str]]


def batched(items: Iterable[_Item], size: int) -> Iterator[list[_Item]]:
    iterator = iter(items)
    while batch := list(itertools.islice(iterator, size)):
        yield batch


def describe(rejection: Rejection) -> str:
    return f"{rejection.id[:60]!r}{'...' * (len(rejection.id) > 60)}: {rejection.reason}"


def rejected_error(rejected: Sequence[Rejection], outcome: str) -> RejectedError:
    count = "1 document was rejected" if len(rejected) == 1 else f"{len(rejected):,} documents were rejected"
    return RejectedError(f"{count}; {outcome}. The first is {describe(rejected[0])}", rejected)


@dataclass
class Report:
    written: int = 0
    found: int = 0  # of the ids that were written, those that had a document
    rejected: list[Rejection] = field(default_factory=list)
    batches: list[str] = field(default_factory=list)  # the ids of their openings in the journal
    textless: list[str] = field(default_factory=list)


class Writer:
    """Safe across threads."""

    def __init__(self, engine: Engine, views: ViewCache) -> None:
        self._engine = engine
        self._views = views
        self._next_cleanup = 0.0

    def upsert(self, source: Source, read: ReadOptions | None) -> int:
        return self._write_from(source, read, merging=False)

    def update(self, source: Source, read: ReadOptions | None) -> int:
        return self._write_from(source, read, merging=True)

    def delete(self, ids: Iterable[Any]) -> int:
        self._views.held()
        return self.write([Write(key, "delete") for key in dict.fromkeys(ids_in(ids, "delete"))]).found

    def _write_from(self, source: Source, read: ReadOptions | None, merging: bool) -> int:
        bundle = self._views.current().bundle
        with writes_in(source, read, bundle, merging) as writes:
            report = self.write(writes)
        if report.textless and bundle.schema.text_fields:
            count, names = plural(len(report.textless), "document"), listed(dict(bundle.schema.text_fields))
            hint = "" if merging else "; an upsert replaces the whole document, where an update merges fields"
            log.warning("%s left without text in %s, such as %s%s", count, names, shown(report.textless[0]), hint)
        if report.rejected:
            raise rejected_error(report.rejected, f"the other {report.written:,} were written")
        return report.written

    def write(self, writes: Iterable[Write], moving: bool = True, only: Condition | None = None) -> Report:
        """In order, where an id comes more than once. Without `moving`, edited documents stay in their shards.

        A write is left out unless its document meets `only`, with no other write between that check and its own.
        """
        report, batch = Report(), dict[str, Write]()
        for write in writes:
            if rejection := id_too_long(write.id):
                report.rejected += [rejection] * (write.action != "delete")
                continue
            if write.id in batch or len(batch) == BATCH:
                self._write_batch(batch, report, moving, only)
            batch[write.id] = write
        self._write_batch(batch, report, moving, only)
        return report

    def _write_batch(self, waiting: dict[str, Write], report: Report, moving: bool, only: Condition | None) -> None:
        """Writes all of `waiting`, in as many rounds as other writers make necessary, and empties it."""
        began, looked, takeovers = None, 0, 0
        for _ in range(_MAX_ROUNDS):
            if not waiting:
                return
            view, turn, position = self._turn(list(waiting))
            if began is None:
                began = looked = position
            # A write that began after this one has the last word, so this one counts as made just before it.
            for key in _overwritten(view.journal, began, looked, turn.position) & waiting.keys():
                if waiting[key].action in ("replace", "delete"):
                    report.written += 1
                    del waiting[key]
            looked = turn.position
            if not (writes := [waiting[key] for key in turn.ids if key in waiting]):
                continue
            writer = ShardWriter(self._engine, view)
            try:
                if only:
                    meeting = set(only(view, [write.id for write in writes]))
                    for key in {write.id for write in writes} - meeting:
                        del waiting[key]
                    if not (writes := [write for write in writes if write.id in meeting]):
                        continue
                batch = writer.prepare(writes, moving)
            except MicoError:
                if read_manifest(self._engine).is_live(view.generation):
                    raise
                continue
            writer.note_gap()
            outcome = writer.execute(batch, turn, patience=2**takeovers)
            report.written += len(outcome.written)
            report.found += len({copy.id for copy in batch.copies}.intersection(outcome.written))
            report.rejected += outcome.rejected
            report.batches += filter(None, [outcome.batch])
            report.textless += sorted(batch.textless.intersection(outcome.written))
            for key in (*outcome.written, *(rejection.id for rejection in outcome.rejected)):
                waiting.pop(key, None)
            if (takeovers := takeovers + outcome.taken_over) > _MAX_TAKEOVERS:
                break
        if waiting:
            raise ConflictError(f"other writers kept coming first for {shown(next(iter(waiting)))}; try again")

    def _turn(self, ids: list[str]) -> tuple[View, Turn, int]:
        """Waits until some of the ids are unlocked. Also returns the journal's position from before the waiting."""
        view, began = self._views.held(), None
        while True:
            try:
                view.journal.read()
                began = view.journal.position if began is None else began
                turn = take_turn(self._engine, view.journal, ids)
                live = live_generation(self._engine, turn.manifest)
                if turn.manifest.format < FORMAT:
                    # From here on, writers of an earlier release refuse the name.
                    change_manifest(self._engine, lambda manifest: replace(manifest, format=FORMAT))
                elif live.id == view.generation.id and not view.follows_earlier_journal:
                    self._finish_abandoned_batches(view)
                    return view, turn, began
            except Rewritten:
                began = None
            view = self._views.renew()

    def _finish_abandoned_batches(self, view: View) -> None:
        """Cleans up after writers that died. Their ids would otherwise stay half-written until their next write."""
        if time.monotonic() < self._next_cleanup:
            return
        self._next_cleanup = time.monotonic() + _CLEANUP_SECONDS
        for opening in view.journal.open.values():
            try:
                if opening.time < time.time() - _ABANDONED_SECONDS:
                    wait_for(self._engine, view.journal, [opening])
                elif opening.generation == view.generation.id:
                    finish_moves(self._engine, view.generation, opening)
            except MicoError as error:
                log.warning("an unfinished write to %r was left as it is: %s", self._engine.name, error)


def _overwritten(journal: Journal, began: int, after: int, until: int) -> set[str]:
    """The ids that were replaced or deleted between two positions, by batches that opened after `began`."""
    closings = [entry for entry in journal.since(after) if entry.opened > began and entry.position <= until]
    return {key for entry in closings if not entry.carried for key in (*entry.replaced, *entry.deleted)}
