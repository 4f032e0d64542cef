"""Makes the copy equal to the source.

An id that may differ is *owed*. Whatever the cause, the remedy is the same: read it from the source as it is now, and
write that. So nothing depends on the order of changes, and any step can be repeated.
"""

import contextlib
import time
from collections.abc import Callable

from mico_os.engines.opensearch.scroll import scroll
from mico_os.errors import ConflictError, FormatError
from mico_os.generations.journal.entry import Entry
from mico_os.generations.journal.journal import Journal, Rewritten
from mico_os.generations.opensearch.bundle_cache import shelf_of
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.generations.view import View, ViewCache
from mico_os.indexing.following.ledger import Ledger
from mico_os.indexing.following.source_changes import SourceChanges
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.writes.closing import newest_copies
from mico_os.writes.shard_writer import ShardWriter, Write
from mico_os.writes.turns import wait_for
from mico_os.writes.writer import Writer, rejected_error

_COUNT_SECONDS = 10  # between comparisons of the copy's size with the source's
# Moves double the cost of a batch. One as large as this means a backlog. A sync that copies places them later.
_MOST_MOVED = 200


class Mirror:
    """For one build of the copy, through its syncs. `between` is called between requests, and may raise to stop."""

    def __init__(
        self, engine: OpenSearchEngine, views: ViewCache, source: SourceIndex, copy: str, between: Callable[[], None]
    ) -> None:
        self.copy, self.source_state = copy, source.state
        self._engine, self._views, self._between = engine, views, between
        self._writer = Writer(engine, views)
        self._own: set[str] = set()  # the batches that this mirror has written, until it has seen them closed
        self._foreign: set[str] = set()
        self._counted = -float("inf")
        with contextlib.ExitStack() as stack:
            self._ledger = stack.enter_context(
                contextlib.closing(Ledger(shelf_of(engine.name) / ".ledger.sqlite", copy))
            )
            self._changes = SourceChanges(engine.cluster, source, self._ledger, between)
            self._journal = self._resumed_journal()
            stack.pop_all()

    def _resumed_journal(self) -> Journal:
        """The ledger holds only if all that others have written to the copy since can be told."""
        store = self._engine.store
        if place := self._ledger.place:
            with contextlib.suppress(FormatError):
                if next((entry.id for entry in store.entries(place[0])), None) == place[1]:
                    return Journal(store, place[0], self._take)
            self._ledger.clear()
        journal = self._views.renew().journal
        wait_for(self._engine, journal, journal.open.values())
        return Journal(store, journal.position, self._take)

    def _take(self, entry: Entry) -> None:
        self._place = entry.position, entry.id
        if entry.closes in self._own:
            self._own.remove(entry.closes)
        elif not entry.carried:
            self._foreign.update(entry.written)  # an earlier follower's, perhaps one that had stalled

    @property
    def documents(self) -> int:
        return len(self._ledger)

    def catch_up(self) -> None:
        """Afterwards the copy holds all that the source could be searched for when this was called."""
        journal = self._views.held().journal
        # A follower that died may have left a document in two shards.
        wait_for(self._engine, journal, [each for each in journal.open.values() if not each.carried])
        self._changes.look()
        self._pay()
        if time.monotonic() > self._counted + _COUNT_SECONDS:
            self._make_sizes_equal()
            self._counted = time.monotonic()

    def _own_view(self) -> View:
        """Another build under the name is not this mirror's to change."""
        view = self._views.renew()
        if (view.bundle.schema.copied or {}).get("id") != self.copy:
            raise ConflictError("another build has gone live")
        return view

    def _pay(self) -> None:
        ids = [""]
        while True:
            self._between()
            try:
                self._journal.read()
            except Rewritten:
                self._ledger.clear()
                raise
            self._ledger.owe(self._foreign, self._place)
            self._foreign.clear()
            if not (ids := self._ledger.owed(ids[-1], self._changes.most_fetched)):
                return
            wanted = self._changes.fetch(ids)
            held = newest_copies(ShardWriter(self._engine, self._own_view()).copies(ids))
            writes = [Write(key, "delete") for key in held.keys() - wanted]
            for (key, source, routing), _ in wanted.values():
                if key not in held or (held[key].source, held[key].routing) != (source, routing):
                    writes.append(Write(key, "replace", source, routing))
            report = self._writer.write(writes, moving=len(writes) <= _MOST_MOVED)
            self._own.update(report.batches)
            if report.rejected:
                raise rejected_error(report.rejected, "so the copy is not whole")
            # A replica may have answered that is behind the one that listed the document. Then it is read again later.
            numbers = {key: number for key, (_, number) in wanted.items()}
            self._ledger.settle([key for key in ids if numbers.get(key, -1) >= self._ledger.number_of(key)])

    def _make_sizes_equal(self) -> None:
        """The build may have copied documents that were deleted before the ledger began."""
        generation = self._own_view().generation
        if sum(self._engine.counts(generation)) > len(self._ledger):
            hits = scroll(self._engine.cluster, f"{generation.prefix}.*", generation.shards, {"_source": False})
            self._ledger.owe([hit["_id"] for hit in hits if self._ledger.number_of(hit["_id"]) < 0])
            self._pay()
        # Sizes also differ for a moment, when a document is deleted between being listed and being read.
        if sum(self._engine.counts(generation)) < len(self._ledger):
            self._changes.look()
            self._pay()
            if sum(self._engine.counts(generation)) < len(self._ledger) and not self._changes.is_changing():
                self._ledger.owe_all()
                self._pay()

    def close(self) -> None:
        self._ledger.close()
