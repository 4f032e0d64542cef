"""Ends a batch of writes, on behalf of a writer that may be dead, or only slow.

A request that is still on its way could land at any time. So each write that has not landed is fenced off first: its
version is taken by something that changes nothing. What the shards hold after that is final.
"""

from collections.abc import Collection, Iterable, Sequence

from xxhash import xxh3_64_hexdigest

from mico_os.generations.journal.entry import Entry, Intent
from mico_os.generations.journal.journal import Journal
from mico_os.generations.manifest import Generation
from mico_os.generations.protocol import Change, Copy, Engine


def digest(source: bytes, routing: str | None) -> str:
    return xxh3_64_hexdigest(source + (routing or "").encode())


def newest_copies(copies: Iterable[Copy]) -> dict[str, Copy]:
    return {copy.id: copy for copy in sorted(copies, key=lambda copy: (copy.version, copy.shard))}


def settle(engine: Engine, generation: Generation, opening: Entry) -> set[str]:
    """Returns the ids whose write took effect. Safe at any time, and from any number of processes."""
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
    newest = _remove_spares(engine, generation, writes, version)
    landed = {intent.id for intent in deletes}
    for intent in writes:
        if (copy := newest.get(intent.id)) and copy.version >= version:
            landed.update([intent.id] if digest(copy.source, copy.routing) == intent.digest else [])
    return landed


def finish_moves(engine: Engine, generation: Generation, opening: Entry) -> None:
    """Remove what a move has left behind. Unlike `settle`, this does not hinder a writer that is still at work."""
    moves = [intent for intent in opening.intents if intent.action != "delete" and len(intent.shards) > 1]
    _remove_spares(engine, generation, moves, opening.version)


def _copies(engine: Engine, generation: Generation, intents: Sequence[Intent]) -> list[Copy]:
    places = [(intent.id, shard) for intent in intents for shard in intent.shards]
    return engine.get(generation, places) if places else []


def _remove_spares(engine: Engine, generation: Generation, intents: Sequence[Intent], version: int) -> dict[str, Copy]:
    copies = _copies(engine, generation, intents)
    newest = newest_copies(copies)
    if spares := [Change(copy.shard, copy.id, None, version + 1) for copy in copies if copy is not newest[copy.id]]:
        engine.apply(generation, spares)
    return newest


def close(journal: Journal, opening: Entry, landed: Collection[str]) -> bool:
    """False means that the batch was closed already. Then the first closing counts."""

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
