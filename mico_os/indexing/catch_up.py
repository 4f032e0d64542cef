"""Brings a generation that is about to go live up to date with the writes that it missed."""

import abc
import logging
from collections.abc import Sequence
from typing import NamedTuple

from mico_os.engines.verbatim import as_indexed
from mico_os.errors import ConflictError, MicoError, Rejection
from mico_os.generations.bundle import Bundle
from mico_os.generations.journal.earlier import earlier_entries
from mico_os.generations.journal.entry import Entry
from mico_os.generations.journal.journal import Journal
from mico_os.generations.lifecycle import read_manifest, require_kept
from mico_os.generations.manifest import Generation, Manifest
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View
from mico_os.inputs.documents.ids_and_texts import make_documents
from mico_os.writes.closing import newest_copies
from mico_os.writes.shard_writer import ShardWriter, Write
from mico_os.writes.term_changes import Placed, news_of
from mico_os.writes.turns import after_handover, take_turn, wait_for
from mico_os.writes.writer import BATCH, batched, describe

log = logging.getLogger(__name__)

_FEW = 100  # documents that take little longer to carry over than one, so writers may as well wait for them


class _LastWrite(NamedTuple):
    position: int  # of its closing
    deleted: bool


def _start_of(manifest: Manifest, target: Generation) -> int:
    """A position in the journal from which on it has every batch that is still open."""
    return min(each.start or 0 for each in (target, manifest.live or target))


class CatchUp(abc.ABC):
    def __init__(self, engine: Engine, target: Generation, journal: Journal, despite_lost_shards: bool) -> None:
        self._engine, self._target, self._journal = engine, target, journal
        self._despite_lost_shards = despite_lost_shards
        self._missed: dict[str, _LastWrite] = {}  # by id
        self.position = target.since  # up to which the journal is in `_missed`

    @abc.abstractmethod
    def _is_missed(self, entry: Entry) -> bool: ...

    @abc.abstractmethod
    def _carry_over(self, ids: Sequence[str], handover: str | None) -> None:
        """Applies the missed writes to these ids, and removes from `_missed` those that are done."""

    def _record_missed(self, entries: Sequence[Entry]) -> None:
        for entry in filter(self._is_missed, entries):
            self._missed |= dict.fromkeys(entry.written, _LastWrite(entry.position, deleted=False))
            self._missed |= dict.fromkeys(entry.deleted, _LastWrite(entry.position, deleted=True))

    def _read_up_to(self, position: int) -> None:
        while self.position < position:
            entries = self._journal.since(self.position, min(position - self.position, BATCH))
            self._record_missed(entries)
            self.position += len(entries)

    def _wait_for_open_batches(self) -> None:
        wait_for(self._engine, self._journal, self._journal.open.values(), self._despite_lost_shards)
        self._read_up_to(self._journal.position)

    def run_before_handover(self) -> None:
        """Carries writes over while writers go on, until few are left or they come faster than it can copy."""
        after_handover(self._engine, self._journal.read())
        self._wait_for_open_batches()
        if self._missed:
            log.info("carrying over the writes to %s documents", f"{len(self._missed):,}")
        before = float("inf")
        while self._missed and len(self._missed) < before:
            before = len(self._missed)
            for ids in batched(list(self._missed), BATCH):
                self._carry_over(ids, None)
            self._wait_for_open_batches()
            if len(self._missed) <= _FEW:
                return

    def run_during_handover(self, handover: str) -> bool:
        """Carries over all the rest while writers wait. False means that a writer has ended the handover."""
        self._journal.append(lambda: Entry("seal", ""))
        self._wait_for_open_batches()
        while self._missed:
            if read_manifest(self._engine).handover != handover:
                return False
            for ids in batched(list(self._missed), BATCH):
                self._carry_over(ids, handover)
            self._wait_for_open_batches()
        return True


class CopyingCatchUp(CatchUp):
    """For a generation with indices of its own: copies from the live one what was written since the target's mark."""

    def __init__(
        self, engine: Engine, target: Generation, bundle: Bundle, manifest: Manifest, force: bool = False
    ) -> None:
        """With `force`, writes that cannot be carried over are listed in warnings instead of stopping the switch."""
        view = View.load(engine, manifest, target, bundle, _start_of(manifest, target))
        # A build is how a lost shard is made good, so a write that is stuck there must not stop it.
        is_build = target.purpose == "index" and target in manifest.building
        super().__init__(engine, target, view.journal, force or is_build)
        self._writer, self._force = ShardWriter(engine, view), force
        self._writer.note_gap()
        if target.mark is not None:
            self._record_missed(list(earlier_entries(engine.store, target.mark)))

    def _is_missed(self, entry: Entry) -> bool:
        return not entry.carried and entry.generation != self._target.id

    def _carry_over(self, ids: Sequence[str], handover: str | None) -> None:
        engine = self._engine
        turn = take_turn(engine, self._journal.read(), ids, handover)
        self._read_up_to(turn.position)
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
        writes += [Write(key, "delete") for key in turn.ids if key not in held and self._missed[key].deleted]
        # Without `force`, a document can be absent only because a build has replaced the one that it was written to.
        absent = [key for key in turn.ids if key not in held and not self._missed[key].deleted]
        written, rejected, *_ = self._writer.execute(self._writer.prepare(writes), turn, carried=True)
        if rejected and not self._force:
            raise ConflictError(
                f"a live write does not fit the mapping of generation {self._target.id}: {describe(rejected[0])}"
            )
        for rejection in rejected + [Rejection(key, "its shard does not answer") for key in absent if self._force]:
            log.warning("not carried over: %s", describe(rejection))
        for key in (*written, *absent, *(rejection.id for rejection in rejected)):
            self._missed.pop(key, None)


class InPlaceCatchUp(CatchUp):
    """For a generation that takes over the live one's indices. It has every write, but not every write's terms.

    A batch names only the terms that its own generation's statistics lack. So each document that was written since the
    target's mark is announced again, against the target's. Those written up to the position `counted` are in them.
    """

    def __init__(
        self, engine: Engine, target: Generation, bundle: Bundle, manifest: Manifest, renewed: Generation, counted: int
    ) -> None:
        super().__init__(engine, target, Journal(engine.store, _start_of(manifest, target)), False)
        self._view, self._renewed, self._counted = View(engine, target, bundle), renewed, counted

    def _is_missed(self, entry: Entry) -> bool:
        return entry.generation == self._renewed.id and entry.kind == "close"

    def _carry_over(self, ids: Sequence[str], handover: str | None) -> None:
        """This needs no lock: a document that changes while it is read is missed again, once that batch closes."""
        self._engine.refresh(self._target)
        copies = self._engine.locate(self._target, ids, sources=True)
        sources = [as_indexed(copy.source) for copy in copies]
        schema = self._view.bundle.schema
        documents = make_documents([copy.id for copy in copies], sources, schema.text_fields, schema.html_fields)
        placed = [
            Placed(document, copy.shard, self._missed[copy.id].position > self._counted)
            for document, copy in zip(documents, copies, strict=True)
        ]
        news = news_of(self._engine, self._view, placed) if placed else None
        entry = Entry("news", self._target.id, carried=True, news=news, replaced=list(ids))
        self._journal.append(lambda: entry)
        for key in ids:
            del self._missed[key]

    def run_during_handover(self, handover: str) -> bool:
        if not super().run_during_handover(handover):
            return False
        # Its version is above all that the shards hold. Without it, clients would take those for signs of a restore.
        self._journal.append(lambda: Entry("news", self._target.id, carried=True))
        return True
