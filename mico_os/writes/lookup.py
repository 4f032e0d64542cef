"""Reads documents by id, as of now.

The statistics and the journal say which shards can hold an id. The journal is read after the shards, and tells whether
what they gave can be trusted: a document that was found has every acknowledged write, and one that was not found is
looked for again if a write to it may have come between.
"""

import collections
from collections.abc import Iterable, Sequence
from typing import Any

from mico_os.engines.opensearch.faults import tolerating
from mico_os.errors import ConflictError, EngineError, UsageError
from mico_os.generations.journal.journal import Rewritten
from mico_os.generations.lifecycle import read_manifest
from mico_os.generations.protocol import Engine, StoredDocument
from mico_os.generations.statistics import shards_in
from mico_os.generations.view import View, ViewCache
from mico_os.inputs import as_id
from mico_os.inputs.messages import shown
from mico_os.writes.closing import newest_copies

# A batch can hide a document twice: before its shard is known, and by moving it between the reads of two shards.
_MISSES_PER_BATCH = 2
_MAX_ROUNDS = 100


def ids_in(ids: Iterable[Any], call: str) -> list[str]:
    """A blank id is a mistake in a file, but the copy of an index may hold one."""
    if isinstance(ids, str | bytes | dict) or not isinstance(ids, Iterable):
        raise UsageError(f"{call} takes a list of ids")
    return [key if isinstance(key, str) and key.isspace() else as_id(key) for key in ids]


def copies_of(engine: Engine, view: View, ids: Sequence[str]) -> list[StoredDocument]:
    """From the shards that the view knows to be able to hold them."""
    holders = [view.statistics.id_holders(key) for key in ids]
    if None in holders:
        return engine.locate(view.generation, ids, sources=True)
    places = [(key, shard) for key, mask in zip(ids, holders, strict=True) for shard in shards_in(mask or 0)]
    return engine.get(view.generation, places) if places else []


class Lookup:
    """Safe across threads."""

    def __init__(self, engine: Engine, views: ViewCache) -> None:
        self._engine, self._views = engine, views
        self._may_mget = True
        self._survived: tuple[View, int] | None = None  # a view, and the last seal after which it was still live

    def documents(self, ids: Iterable[str]) -> dict[str, StoredDocument]:
        """Those that exist, with every write that was acknowledged before the call."""
        waiting, found, misses = list(dict.fromkeys(ids)), dict[str, StoredDocument](), collections.Counter[str]()
        view = self._views.current()
        if view.follows_earlier_journal:
            view = self._views.refresh()
        for _ in range(_MAX_ROUNDS):
            try:
                if (read := self._read(view, waiting, misses)) is None:
                    view = self._views.renew()
                    continue
            except EngineError as error:
                # The indices may belong to a generation that has just been replaced.
                failed_on, view = view, self._views.refresh()
                if view is failed_on and not isinstance(error, Rewritten):
                    raise
                continue
            copies, waiting = read
            found |= copies
            if not waiting:
                return found
        raise ConflictError(f"other processes kept changing {shown(waiting[0])} while it was read; try again")

    def _read(
        self, view: View, ids: list[str], misses: collections.Counter[str]
    ) -> tuple[dict[str, StoredDocument], list[str]] | None:
        """The documents, and the ids to read again. None where the view may no longer be the live one."""
        journal = view.journal
        position, sealed, batches = journal.position, journal.sealed, dict(journal.open)
        if self._survived != (view, sealed):
            if not (manifest := read_manifest(self._engine)).is_live(view.generation):
                return None
            self._survived = None if manifest.handover else (view, sealed)
        copies = newest_copies(self._copies(view, ids))
        if journal.read().sealed != sealed:
            return None
        batches |= {entry.id: entry for entry in journal.since(position) if entry.intents}
        misses.update(batches.keys())
        hiding = (batch for key, batch in batches.items() if misses[key] <= _MISSES_PER_BATCH)
        unsure = {intent.id for batch in hiding for intent in batch.intents if intent.action != "delete"}
        return copies, [key for key in ids if key in unsure and key not in copies]

    def _copies(self, view: View, ids: list[str]) -> list[StoredDocument]:
        if self._may_mget:
            with tolerating(403):
                return copies_of(self._engine, view, ids) + self._unsearchable_copies(view, ids)
            self._may_mget = False
        # A role that only reads may lack `_mget`. A search does as well, since each write ends with a refresh.
        return self._engine.locate(view.generation, ids, sources=True)

    def _unsearchable_copies(self, view: View, ids: list[str]) -> list[StoredDocument]:
        """Where ids are found by a search, an open batch may have moved one to a shard that is not refreshed yet."""
        batches = [each for each in view.journal.open.values() if each.generation == view.generation.id]
        searched = {key for key in ids if view.statistics.id_holders(key) is None} if batches else ()
        moves = (each for batch in batches for each in batch.intents if each.id in searched and len(each.shards) > 1)
        places = [(each.id, shard) for each in moves for shard in each.shards]
        return self._engine.get(view.generation, places) if places else []
