"""Copies the source's changes into the copy.

An id that may differ is *pending*. Whatever the cause, the remedy is the same: read it from the source as it is now,
and write that. So nothing depends on the order of changes, and any step can be repeated.

An id stops being pending only when the copy holds the very version that the ledger lists, or neither has one. So for
all other ids the copy equals the ledger, and the ledger's next difference from the source makes the id pending again.
Now and then an audit checks that this is so.
"""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from mico_os.engines.opensearch.faults import Fault
from mico_os.engines.verbatim import Original, as_indexed
from mico_os.errors import ConflictError, EngineError, FormatError, ShardError
from mico_os.generations.journal.entry import Entry
from mico_os.generations.journal.journal import Journal, Rewritten
from mico_os.generations.opensearch.bundle_cache import cache_folder
from mico_os.generations.opensearch.disk_space import DiskBudget
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.generations.protocol import StoredDocument
from mico_os.generations.view import View, ViewCache
from mico_os.indexing.following.ledger import Ledger
from mico_os.indexing.following.mapping_changes import added_fields
from mico_os.indexing.following.source_changes import SourceChanges
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.writes.lookup import copies_of
from mico_os.writes.shard_writer import Write
from mico_os.writes.turns import wait_for
from mico_os.writes.writer import BATCH, Writer, batched, rejected_error

log = logging.getLogger(__name__)

_AUDIT_SECONDS, _IDLE_AUDIT_SECONDS, _AUDITED_DOCUMENTS = 10, 120, 20
# Moves double the cost of a batch. One as large as this means a backlog. A sync that copies places them later.
_MAX_MOVED = 200


class BeyondRepair(EngineError):
    """The copy differs from its source even after every document was compared."""


class Mirror:
    """For one build of the copy, through its syncs.

    `checkpoint` is called between requests, and may raise to stop. `stand_back` is called when the copy turns out to
    be wrong, before it is repaired.
    """

    def __init__(
        self,
        engine: OpenSearchEngine,
        views: ViewCache,
        source: SourceIndex,
        copy: str,
        checkpoint: Callable[[], None],
        stand_back: Callable[[], None] = lambda: None,
    ) -> None:
        self.copy, self._source = copy, source
        self._engine, self._views, self._checkpoint, self._stand_back = engine, views, checkpoint, stand_back
        self._writer = Writer(engine, views)
        self._own_batches: set[str] = set()  # those that this mirror has written, until it has seen them closed
        self._written_by_others: set[str] = set()
        self._audited_at, self._written = -float("inf"), 0
        self._disk: dict[str, DiskBudget] = {}  # by the prefix of the copy's indices
        self._mapped: tuple[str, str] | None = None  # that prefix, and the state of the source whose fields they have
        with contextlib.ExitStack() as stack:
            file = cache_folder(engine.name) / ".ledger.sqlite"
            self._ledger = stack.enter_context(contextlib.closing(Ledger(file, copy)))
            self._changes = SourceChanges(engine.cluster, source, self._ledger, checkpoint)
            self._journal = self._resumed_journal()
            stack.pop_all()

    def is_for(self, copy: str, source: SourceIndex) -> bool:
        return (copy, source.uuids, source.window) == (self.copy, self._source.uuids, self._source.window)

    def _resumed_journal(self) -> Journal:
        """The ledger is valid only if the journal still has all that others have written to the copy since."""
        store = self._engine.store
        if place := self._ledger.journal_place:
            with contextlib.suppress(FormatError):
                if next((entry.id for entry in store.entries(place[0])), None) == place[1]:
                    return Journal(store, place[0], self._on_entry)
            self._ledger.clear()
        journal = self._views.renew().journal
        wait_for(self._engine, journal, journal.open.values())
        return Journal(store, journal.position, self._on_entry)

    def _on_entry(self, entry: Entry) -> None:
        self._journal_place = entry.position, entry.id
        if entry.closes in self._own_batches:
            self._own_batches.remove(entry.closes)
        elif not entry.carried:
            self._written_by_others.update(entry.written)  # by an earlier follower, perhaps one that had stalled

    @property
    def documents(self) -> int:
        return len(self._ledger)

    def take_written(self) -> int:
        """The number of documents that it has written since the last call."""
        written, self._written = self._written, 0
        return written

    def catch_up(self, is_idle: bool = False) -> None:
        """Afterwards the copy holds all that the source could be searched for when this was called.

        Raises ShardError where a shard of the copy fails, and BeyondRepair.
        """
        self._copy_changes()
        if time.monotonic() > self._audited_at + (_IDLE_AUDIT_SECONDS if is_idle else _AUDIT_SECONDS):
            if difference := self._audit():
                self._repair(difference)
            self._audited_at = time.monotonic()

    def _copy_changes(self) -> None:
        journal = self._views.held().journal
        # A follower that died may have left a document in two shards.
        wait_for(self._engine, journal, [each for each in journal.open.values() if not each.carried])
        if self._ledger.journal_place is None:
            # The source cannot tell of documents that were deleted before the ledger began.
            generation = self._own_view().generation
            with _reading_the_copy():
                for ids in batched(self._engine.scan_ids(generation), BATCH):
                    self._checkpoint()
                    self._ledger.add_pending(ids)
        self._changes.poll(self._on_restore)
        self._copy_pending_ids()

    def _on_restore(self) -> None:
        log.info("the source has been restored, so every document is compared")
        self._stand_back()

    def _own_view(self) -> View:
        """Another build under the name is not this mirror's to change."""
        view = self._views.renew()
        if (view.bundle.schema.copied or {}).get("id") != self.copy:
            raise ConflictError("another build has gone live")
        return view

    def _read_journal(self) -> None:
        try:
            self._journal.read()
        except Rewritten:
            self._ledger.clear()
            raise
        self._ledger.add_pending(self._written_by_others, self._journal_place)
        self._written_by_others.clear()

    def _copy_pending_ids(self) -> None:
        ids = [""]
        while True:
            self._checkpoint()
            self._read_journal()
            if not (ids := self._ledger.pending(ids[-1], self._changes.most_fetched)):
                return
            wanted, view = self._changes.fetch(ids), self._own_view()
            with _reading_the_copy():
                held = copies_of(self._engine, view, ids)
            if writes := _writes_between(held, wanted):
                self._write(view, writes)
            # The source may have changed since it was listed, or a replica that lags may have answered.
            seq_nos = {key: seq_no for key, (_, seq_no) in wanted.items()}
            self._ledger.remove_pending([key for key in ids if seq_nos.get(key, -1) == self._ledger.seq_no_of(key)])

    def _write(self, view: View, writes: Sequence[Write]) -> None:
        prefix = view.generation.prefix
        if size := sum(len(each.source) for each in writes):
            if prefix not in self._disk:
                self._disk = {prefix: DiskBudget(self._engine.cluster, f"{prefix}.*")}
            self._disk[prefix].spend(size)
            self._add_new_fields(view)
        report = self._writer.write(writes, moving=len(writes) <= _MAX_MOVED)
        self._own_batches.update(report.batches)
        self._written += len(writes)
        if report.rejected:
            raise rejected_error(report.rejected, "so the copy is not whole")

    def _add_new_fields(self, view: View) -> None:
        """Called after documents are fetched, so the mapping that it reads has all their fields."""
        source = SourceIndex(self._engine.cluster, self._source.indices[0])
        if self._mapped != (mapped := (view.generation.prefix, source.state)):
            if (added := added_fields(view.bundle.schema, source)) is None:
                raise ConflictError("the source or its mapping has been replaced")
            if added:
                self._engine.add_fields(view.generation, source.definition["mappings"])
            self._mapped = mapped

    def _audit(self) -> str | None:
        """Compares the number of documents, and a few random ones. Returns what differs."""
        generation, position = self._own_view().generation, self._journal.position
        ids = self._ledger.sample(min(_AUDITED_DOCUMENTS, self._changes.most_fetched))
        listed, wanted = {key: self._ledger.seq_no_of(key) for key in ids}, self._changes.fetch(ids)
        with _reading_the_copy():
            size, held = sum(self._engine.counts(generation)), self._engine.locate(generation, ids, sources=True)
        self._read_journal()
        if self._journal.position != position or self._views.renew().journal.open:
            return None  # another process is writing to the copy
        if abs(size - len(self._ledger)) > self._ledger.count_pending():
            return f"the copy has {size:,} documents for the source's {len(self._ledger):,}"
        suspects = {each.id for each in _writes_between(held, wanted) if not self._ledger.is_pending(each.id)}
        # An engine that derives `_source` need not give the same bytes twice.
        suspects -= {each.id for each in held if each.id in wanted and _is_alike(each, wanted[each.id][0])}
        suspects -= {key for key, (_, seq_no) in wanted.items() if seq_no < listed[key]}  # from a replica that lags
        if suspects:
            # A document that has changed just now shows in a poll.
            self._changes.poll(self._on_restore)
            if any(not self._ledger.is_pending(key) for key in suspects):
                return "a document of the copy differs from the source's"
            self._copy_pending_ids()
        return None

    def _repair(self, difference: str) -> None:
        log.warning("%s, so every document is compared", difference)
        self._stand_back()
        self._ledger.clear()
        self._changes = SourceChanges(self._engine.cluster, self._source, self._ledger, self._checkpoint)
        self._copy_changes()
        if remaining := self._audit():
            raise BeyondRepair(f"{remaining}, even after a repair")

    def close(self) -> None:
        self._ledger.close()


def _writes_between(held: Sequence[StoredDocument], wanted: Mapping[str, tuple[Original, int]]) -> list[Write]:
    """Those that leave the copy with each wanted document once, and with no other of those that it holds."""
    versions: dict[str, list[Original]] = {}
    for each in held:
        versions.setdefault(each.id, []).append(Original(each.id, each.source, each.routing))
    changed = (original for original, _ in wanted.values() if versions.get(original.id) != [original])
    deletes = [Write(key, "delete") for key in versions if key not in wanted]
    return deletes + [Write(key, "replace", source, routing) for key, source, routing in changed]


def _is_alike(ours: StoredDocument, theirs: Original) -> bool:
    return (ours.routing, as_indexed(ours.source)) == (theirs.routing, as_indexed(theirs.source))


@contextlib.contextmanager
def _reading_the_copy() -> Iterator[None]:
    """Blames the copy's shards for a fault, unless the whole cluster is unreachable, busy or refusing us."""
    try:
        yield
    except Fault as fault:
        if fault.kind in ("connection", "timeout", "tls") or fault.status in (401, 403, 429):
            raise
        raise ShardError(str(fault)) from None
