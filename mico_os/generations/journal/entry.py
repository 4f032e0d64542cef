"""What the journal holds. A batch of writes has two entries: one that opens it, and one that closes it."""

import functools
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

from mico_os.errors import FormatError
from mico_os.records import Json

# A batch owns this many versions: that of its writes, the next for its moves, and room to delete either.
VERSION_STRIDE = 4


class Intent(NamedTuple):
    """What a batch will do to one id."""

    id: str
    action: Literal["replace", "merge", "delete"]
    # A document is in the first, and is to be in the last. A delete names all that hold a copy.
    shards: Sequence[int]
    digest: str = ""  # of the document, by which it is told from the one that was there


class News(NamedTuple):
    """What a batch changes in the statistics that clients hold."""

    # (field, shard, the terms that are new there, or None if they are not known). None: anything may be anywhere.
    arrivals: Sequence[Sequence[Any]] | None = None
    # (field, term key, shard, documents that lack this dominant term). Format 1 gives the text field's number.
    dilutions: Sequence[Sequence[Any]] = ()
    new_fields: Sequence[str] | None = None
    # In a generation of format 1: (term key, shard) for the rare words that the batch brings to a shard.
    words: Sequence[Sequence[int]] = ()


@dataclass(frozen=True)
class Entry:
    """A `seal` begins a handover between generations. A `gap` says that entries before it were lost.

    `news` tells a generation that takes over another's indices of documents that were written meanwhile. It has their
    ids in `replaced`.
    """

    kind: Literal["open", "close", "seal", "gap", "news"]
    generation: str
    id: str = field(default_factory=lambda: secrets.token_hex(12))
    position: int = 0
    time: float = 0.0
    version: int = 0
    carried: bool = False  # its documents are copies from the live generation, not new writes
    # Of an opening:
    intents: Sequence[Intent] = ()
    news: News | None = None
    lease: float = 0.0  # seconds, after which another writer that needs its ids may close it
    # Of a closing: the opening's id and position, and the ids for which each action took effect.
    closes: str = ""
    opened: int = 0
    replaced: Sequence[str] = ()
    merged: Sequence[str] = ()
    deleted: Sequence[str] = ()

    @functools.cached_property
    def locked(self) -> frozenset[str]:
        return frozenset(intent.id for intent in self.intents)

    @property
    def written(self) -> list[str]:
        return [*self.replaced, *self.merged, *self.deleted]

    def to_json(self) -> Json:
        stored = {each.name: value for each in fields(self) if (value := getattr(self, each.name)) != each.default}
        if self.intents:
            stored["intents"] = list(map(tuple, self.intents))
        return stored | ({"news": tuple(self.news)} if self.news else {})

    @classmethod
    def from_json(cls, stored: Any) -> "Entry":
        try:
            intents = [Intent(*each) for each in stored.get("intents", ())]
            return cls(**stored | {"intents": intents, "news": News(*stored["news"]) if "news" in stored else None})
        except (AttributeError, TypeError):
            raise FormatError("an entry of the journal is damaged: drop the name, and index it again") from None
