"""Closes a batch of writes, also for a writer that has died or stalled.

A request that is still on its way could land at any time. So each write that has not landed is *fenced* first: its
version is used up by a write that changes nothing. What the shards hold after that is final.
"""

from collections.abc import Collection, Iterable, Sequence

from xxhash import xxh3_64_hexdigest

from mico_os.generations.journal.entry import Entry, Intent
from mico_os.generations.journal.journal import Journal
from mico_os.generations.manifest import Generation
from mico_os.generations.protocol import Change, Engine, StoredDocument


def digest(source: bytes, routing: str | None) -> str:
    return xxh3_64_hexdigest(source + (routing or "").encode())


def newest_copies(copies: Iterable[StoredDocument]) -> dict[str, StoredDocument]:
    return {copy.id: copy for copy in sorted(copies, key=lambda copy: (copy.version, copy.shard))}


def settle(engine: Engine, generation: Generation, opening: Entry) -> set[str]:
    """Fences the batch's writes, and returns the ids whose write took effect. Any process may do so at any time."""
    version = opening.version
    deletes = [intent for intent in opening.intents if intent.action == "delete"]
    writes = [intent for intent in opening.intents if intent.action != "delete"]
    held = {(copy.id, copy.shard): copy for copy in _copies(engine, generation, writes)}
    # A delete needs nothing that only its writer has, so it is simply carried out.
    changes = [Change(shard, intent.id, None, version) for intent in deletes for shard in intent.shards]
    for intent in writes:
        for step, shard in enumerate(intent.shards):
            copy = held.get((intent.id, shard))
            if copy is None or step:
                changes.append(Change(shard, intent.id, None, version + step))
            else:
                changes.append(Change(shard, intent.id, copy.source, version, copy.routing))
    if changes:
        engine.apply(generation, changes)
    newest = _remove_duplicates(engine, generation, writes, version)
    landed = {intent.id for intent in deletes}
    for intent in writes:
        if (copy := newest.get(intent.id)) and copy.version >= version:
            landed.update([intent.id] if digest(copy.source, copy.routing) == intent.digest else [])
    return landed


def finish_moves(engine: Engine, generation: Generation, opening: Entry) -> None:
    """Remove what a move has left behind. Unlike `settle`, this does not hinder a writer that is still at work."""
    moves = [intent for intent in opening.intents if intent.action != "delete" and len(intent.shards) > 1]
    _remove_duplicates(engine, generation, moves, opening.version)


def _copies(engine: Engine, generation: Generation, intents: Sequence[Intent]) -> list[StoredDocument]:
    places = [(intent.id, shard) for intent in intents for shard in intent.shards]
    return engine.get(generation, places) if places else []


def _remove_duplicates(
    engine: Engine, generation: Generation, intents: Sequence[Intent], version: int
) -> dict[str, StoredDocument]:
    copies = _copies(engine, generation, intents)
    newest = newest_copies(copies)
    if duplicates := [Change(copy.shard, copy.id, None, version + 1) for copy in copies if copy is not newest[copy.id]]:
        engine.apply(generation, duplicates)
    return newest


def close(journal: Journal, opening: Entry, landed: Collection[str]) -> bool:
    """Appends the closing entry. False means that the batch was closed already, and that closing counts."""

    def ids(action: str) -> list[str]:
        return [intent.id for intent in opening.intents if intent.action == action and intent.id in landed]

    closing = Entry(
        "close",
        opening.generation,
        carried=opening.carried,
        closes=opening.id,
        opened=opening.position,
        replaced=ids("replace"),
        merged=ids("merge"),
        deleted=ids("delete"),
    )
    return journal.append(lambda: closing if opening.id in journal.open else None) is not None
