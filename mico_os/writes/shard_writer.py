"""One batch of writes to one generation: read, open, write, close.

An edit that moves a document writes it both where it is and to its new shard, and then deletes the old copy. A crash
therefore loses nothing and leaves no stale text: at worst two equal copies, which its opening leads others to.
"""

import contextlib
import logging
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

from mico_os.engines import verbatim
from mico_os.engines.verbatim import Original, as_indexed, merged
from mico_os.errors import MicoError, Rejection
from mico_os.generations.journal.entry import Entry, Intent, News
from mico_os.generations.protocol import Change, Engine, StoredDocument
from mico_os.generations.view import View
from mico_os.inputs.documents.ids_and_texts import make_documents
from mico_os.inputs.documents.vectors import fault_of, packed
from mico_os.inputs.values import lookup
from mico_os.records import Document
from mico_os.writes.closing import close, digest, newest_copies, settle
from mico_os.writes.lookup import copies_of
from mico_os.writes.term_changes import Placed, news_of
from mico_os.writes.turns import Turn, holders_of, wait_for

log = logging.getLogger(__name__)

# An edited document stays put unless another shard is this many times likelier.
_MOVE_ODDS = 4
# How long other writers wait for a batch: some ten times what it takes on a busy node.
LEASE_SECONDS, _LEASE_PER_DOCUMENT = 2.0, 0.005


class Write(NamedTuple):
    id: str
    action: Literal["replace", "create", "merge", "delete"]
    source: bytes = b""  # for a merge, the fields to change
    routing: str | None = None
    fallback: bytes | None = None  # for a merge, the document to write where there is none


class Batch(NamedTuple):
    """Writes that are resolved against what the shards held when they were read."""

    intents: list[Intent]
    documents: dict[str, Original]
    copies: list[StoredDocument]
    news: News | None
    rejected: list[Rejection]
    textless: set[str]


class Outcome(NamedTuple):
    """An id that is in neither list was locked by another batch, and is unchanged."""

    written: list[str]
    rejected: list[Rejection]
    batch: str = ""  # its opening's id
    taken_over: bool = False


class ShardWriter:
    def __init__(self, engine: Engine, view: View) -> None:
        self._engine, self._view = engine, view
        self._generation, self._journal = view.generation, view.journal

    def note_gap(self) -> None:
        """Where the shards hold writes that the journal has lost, say so in it before later entries hide that."""
        if version := self._view.unlogged_version:
            self._journal.append(lambda: Entry("gap", self._generation.id, version=version, news=News()))

    def prepare(self, writes: Sequence[Write], moving: bool = True) -> Batch:
        """Reads the documents and plans the writes, at most one for each id. It changes no document."""
        copies = copies_of(self._engine, self._view, [write.id for write in writes])
        current = newest_copies(copies)
        documents, rejected = {}, []
        for write in writes:
            if isinstance(found := _resolved(write, current.get(write.id)), Original):
                documents[write.id] = found
            elif found:
                rejected.append(Rejection(write.id, found))
        rejected += self._faulty_vectors(documents)
        if documents:
            rejected += self._engine.map_new_fields(
                self._generation, self._view.bundle.schema, list(documents.values())
            )
        refused = {rejection.id for rejection in rejected}
        parsed = self._parsed([each for key, each in documents.items() if key not in refused])
        homes = self._target_shards([each for each in parsed if moving or each.id not in current], current)
        held: dict[str, list[int]] = {}
        for copy in copies:
            held.setdefault(copy.id, []).append(copy.shard)
        intents = []
        for key, action, *_ in writes:
            if action == "delete":
                intents.append(Intent(key, "delete", held.get(key, [])))
            elif key in refused:  # it is locked all the same, since the refusal rests on what was read
                intents.append(Intent(key, "merge", []))
            else:
                shards = list(dict.fromkeys([current[key].shard if key in current else homes[key], homes[key]]))
                intents.append(
                    Intent(key, "replace" if action == "replace" else "merge", shards, digest(*documents[key][1:]))
                )
        textless = {each.id for each in parsed if not (each.vector or any(map(str.strip, each.texts)))}
        return Batch(intents, documents, copies, self._news(parsed, intents), rejected, textless)

    def execute(self, batch: Batch, turn: Turn, *, carried: bool = False, patience: int = 1) -> Outcome:
        """`patience` multiplies the time for which other writers leave the batch alone."""
        lease = (LEASE_SECONDS + _LEASE_PER_DOCUMENT * len(batch.intents)) * patience
        opening = self._journal.append(lambda: self._opening(batch, turn.position, carried, lease))
        if opening is None:
            return Outcome([], [])
        rejected = [each for each in batch.rejected if each.id in opening.locked]
        try:
            landed = self._write(batch, opening, rejected)
            if close(self._journal, opening, landed):
                return Outcome(list(landed), rejected, opening.id)
        except MicoError:
            if opening.id in self._journal.read().open:
                raise
        closing = next(each for each in self._journal.since(opening.position) if each.closes == opening.id)
        self._remove_late_writes(opening)
        return Outcome(closing.written, rejected, opening.id, taken_over=True)

    def _opening(self, batch: Batch, position: int, carried: bool, lease: float) -> Entry | None:
        """The opening entry, for those ids that no other batch has touched since they were read."""
        later = self._journal.since(position)
        touched = set[str]().union(*(entry.locked for entry in later))
        intents = [intent for intent in batch.intents if intent.id not in touched]
        if not intents or any(entry.kind == "seal" for entry in later):
            return None
        version = max((copy.version for copy in batch.copies), default=0)
        return Entry(
            "open", self._generation.id, version=version, carried=carried, intents=intents, news=batch.news, lease=lease
        )

    def _write(self, batch: Batch, opening: Entry, rejected: list[Rejection]) -> set[str]:
        """Returns the ids whose write took effect, and adds to `rejected`."""
        engine, generation, version = self._engine, self._generation, opening.version
        writes = {intent.id: intent for intent in opening.intents if intent.digest}
        deleted = {intent.id for intent in opening.intents if intent.action == "delete"}

        changes = [
            Change(shard, key, batch.documents[key].source, version + step, batch.documents[key].routing)
            for key, intent in writes.items()
            for step, shard in enumerate(intent.shards)
        ]
        for copy in batch.copies:
            # A second copy can only be left from an earlier format, or from a restore.
            if copy.id in deleted or (copy.id in writes and copy.shard not in writes[copy.id].shards):
                changes.append(Change(copy.shard, copy.id, None, version))
        if not changes:
            return deleted
        refused, had_conflict = engine.apply(generation, changes)
        reasons, moves = dict(refused), [intent for intent in writes.values() if len(intent.shards) > 1]
        # A version that is taken may be this batch's own request sent twice, or another writer's fence. And a move may
        # have been refused in only one of its shards. The shards then say what happened.
        if had_conflict or any(intent.id in reasons for intent in moves):
            landed = settle(engine, generation, opening)
        else:
            landed = (writes.keys() - reasons) | deleted
            if moves:
                engine.apply(generation, [Change(intent.shards[0], intent.id, None, version + 1) for intent in moves])
        rejected += [Rejection(key, reason) for key, reason in reasons.items() if key not in landed]
        return landed

    def _remove_late_writes(self, opening: Entry) -> None:
        """An engine forgets a delete after some minutes. A batch that stalled for longer may have undone one."""
        with contextlib.suppress(MicoError):  # the generation may be gone by now
            wait_for(self._engine, self._journal, holders_of(self._journal, opening.locked))
            later = [each for each in self._journal.since(opening.position) if each.opened > opening.position]
            # A later generation may have taken over these indices. What was only carried to another outdates nothing.
            later = [each for each in later if each.generation == opening.generation or not each.carried]
            outdated = {key for each in later for key in each.written}
            intents = [intent for intent in opening.intents if intent.id in outdated]
            if changes := [Change(n, each.id, None, opening.version + 2) for each in intents for n in each.shards]:
                self._engine.apply(self._generation, changes)

    def _parsed(self, documents: Sequence[Original | StoredDocument]) -> list[Document]:
        sources = [as_indexed(each.source) for each in documents]
        schema = self._view.bundle.schema
        made = make_documents([each.id for each in documents], sources, schema.text_fields, schema.html_fields)
        if not (field := self._view.bundle.model.vector_field):
            return made
        # `as_indexed` keeps fractions as they are spelled.
        vectors = (packed(lookup(verbatim.parsed(each.source), field.name), field) for each in documents)
        return [each._replace(vector=vector) for each, vector in zip(made, vectors, strict=True)]

    def _faulty_vectors(self, documents: Mapping[str, Original]) -> list[Rejection]:
        """The copy of an index leaves them to the engine, which took them once, and may take other forms than lists."""
        if not (field := self._view.bundle.model.vector_field) or self._view.bundle.schema.copied:
            return []
        values = ((key, lookup(verbatim.parsed(each.source), field.name)) for key, each in documents.items())
        faults = ((key, fault_of(value, field)) for key, value in values if value is not None)
        return [Rejection(key, f"the vector in {field.name!r} {fault}") for key, fault in faults if fault]

    def _target_shards(self, documents: Sequence[Document], current: Mapping[str, StoredDocument]) -> dict[str, int]:
        homes = {key: copy.shard for key, copy in current.items()}
        before = {each.id: (each.texts, each.vector) for each in self._parsed(list(current.values()))}
        changed = [each for each in documents if before.get(each.id) != (each.texts, each.vector)]
        model = self._view.bundle.model
        chosen = dict(
            zip((each.id for each in changed), model.assign(changed).tolist() if changed else (), strict=True)
        )
        movers = [each for each in changed if homes.setdefault(each.id, chosen[each.id]) != chosen[each.id]]
        for each, odds in zip(movers, model.document_probabilities(movers), strict=True):
            if odds[chosen[each.id]] >= _MOVE_ODDS * odds[homes[each.id]]:
                homes[each.id] = chosen[each.id]
        return homes

    def _news(self, documents: Sequence[Document], intents: Sequence[Intent]) -> News | None:
        if not documents:
            return None
        shards = {intent.id: intent.shards for intent in intents if intent.digest}
        placed = [Placed(each, shards[each.id][-1], True) for each in documents]
        moved = [Placed(each, shards[each.id][0], False) for each in documents if len(shards[each.id]) > 1]
        # A moved document still counts where it was, if another keeps that new segment alive.
        alive = {own[-1] for own in shards.values()}
        return news_of(self._engine, self._view, placed + [each._replace(stays=each.shard in alive) for each in moved])


def _resolved(write: Write, current: StoredDocument | None) -> Original | str | None:
    """The document that a write leaves, or the reason to refuse it. None for a delete."""
    if write.action == "delete":
        return None
    if write.action == "create" and current:
        return "a document with this id exists already"
    if write.action != "merge":
        return Original(write.id, write.source, write.routing)
    if current:
        return Original(write.id, merged(current.source, write.source), write.routing or current.routing)
    return (
        Original(write.id, write.fallback, write.routing) if write.fallback else "there is no such document to update"
    )
