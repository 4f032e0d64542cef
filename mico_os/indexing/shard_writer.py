"""Live writes to one generation, such that each id ends with one copy.

Each batch has a version, and the highest version wins, within a shard and between shards. An edit first replaces
the document where it is, then writes it to its new shard, then deletes the old copy. A crash therefore loses
nothing and leaves no stale text: at worst two equal copies, and a pending entry that leads the next writer to them.
"""

import secrets
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import orjson

from mico_os.engines.manifest import Generation
from mico_os.engines.protocol import BUILT_VERSION, Change, Copy, Engine, Entry
from mico_os.errors import Rejection
from mico_os.indexing.bundle import Bundle
from mico_os.inputs import Layout, read_documents
from mico_os.records import Document, Json
from mico_os.text.analyzer import analyzer_for

# A batch owns four versions: its write, its move, and the deletion of either as a spare copy.
VERSION_STRIDE = 4
# A word in at most this many documents is rare: the journal tells clients each shard that it reaches.
RARE_DOCUMENTS = 10
# An edited document stays put unless another shard is this many times likelier.
_MOVE_ODDS = 4
_ABANDONED_SECONDS = 600


class Write(NamedTuple):
    id: str
    source: Json | None  # None deletes
    version: int = 0  # 0 takes a new one


class Outcome(NamedTuple):
    version: int
    rejected: list[Rejection]
    found: int  # of the ids to delete


def newest_copies(copies: Iterable[Copy]) -> dict[str, Copy]:
    return {copy.id: copy for copy in sorted(copies, key=lambda copy: (copy.version, copy.shard))}


def is_abandoned(entry: Entry) -> bool:
    return entry.pending and entry.time < time.time() - _ABANDONED_SECONDS


def layout_of(bundle: Bundle) -> Layout:
    return Layout(bundle.schema.id_field, bundle.schema.text_fields, bundle.schema.field_types)


class ShardWriter:
    def __init__(self, engine: Engine, generation: Generation, bundle: Bundle) -> None:
        self._engine = engine
        self.generation = generation
        self.bundle = bundle

    def write(self, writes: Sequence[Write]) -> Outcome:
        """At most one write for each id."""
        copies = self._engine.locate(self.generation, [write.id for write in writes], sources=True)
        current = newest_copies(copies)
        documents = self._documents((write.id, write.source) for write in writes if write.source is not None)
        homes = self._homes(documents, current)
        deleted = [write.id for write in writes if write.source is None]
        words = self._rare_words(documents, homes)
        entry = Entry(secrets.token_hex(12), self.generation.id, time.time(), list(homes), deleted, words)
        fresh = (self._engine.store.record(entry) + BUILT_VERSION + 1) * VERSION_STRIDE
        versions = {write.id: write.version or fresh for write in writes}

        sources = {document.id: orjson.dumps(document.source) for document in documents}
        first = {key: current[key].shard if key in current else home for key, home in homes.items()}
        changes = [Change(first[key], key, source, versions[key]) for key, source in sources.items()]
        changes += [Change(copy.shard, copy.id, None, versions[copy.id]) for copy in copies if copy.id not in sources]
        rejected = self._apply(changes)
        refused = {rejection.id for rejection in rejected}
        written = [key for key in homes if key not in refused]
        # A move that is rejected leaves the document whole where it was.
        self._apply(
            [Change(homes[key], key, sources[key], versions[key] + 1) for key in written if homes[key] != first[key]]
        )
        self.remove_spare_copies(written)

        version = max(write.version for write in writes) or fresh
        same = all(each == version for each in versions.values())
        self._engine.store.record(replace(entry, upserted=written, pending=False, version=version if same else 0))
        return Outcome(version, rejected, sum(key in current for key in deleted))

    def remove_spare_copies(self, ids: Sequence[str]) -> None:
        """Safe at any time and from any process, since it spares the newest copy that it sees."""
        copies = self._engine.locate(self.generation, ids)
        newest = newest_copies(copies)
        self._apply([Change(c.shard, c.id, None, c.version + 1) for c in copies if c is not newest[c.id]])

    def repair(self) -> None:
        """Finish what writers that died left pending."""
        for _, entry in list(self._engine.store.entries(generation=self.generation.id, pending=True)):
            self.remove_spare_copies(entry.upserted)
            if is_abandoned(entry):
                self._engine.store.record(replace(entry, pending=False))

    def _apply(self, changes: Sequence[Change]) -> list[Rejection]:
        return self._engine.apply(self.generation, self.bundle.schema, changes) if changes else []

    def _documents(self, sources: Iterable[tuple[str, Json]]) -> list[Document]:
        return read_documents(sources, layout_of(self.bundle))

    def _homes(self, documents: Sequence[Document], current: Mapping[str, Copy]) -> dict[str, int]:
        if not documents:
            return {}
        model = self.bundle.model
        homes = dict(zip((document.id for document in documents), model.assign(documents).tolist(), strict=True))
        movers = [each for each in documents if each.id in current and current[each.id].shard != homes[each.id]]
        if movers:
            before = self._documents((each.id, current[each.id].source) for each in movers)
            for new, old, odds in zip(movers, before, model.document_probabilities(movers), strict=True):
                shard = current[new.id].shard
                if new.texts == old.texts or odds[homes[new.id]] < _MOVE_ODDS * odds[shard]:
                    homes[new.id] = shard
        return homes

    def _rare_words(self, documents: Sequence[Document], homes: Mapping[str, int]) -> list[tuple[int, int]]:
        analyzer = analyzer_for(self.bundle.schema.language)
        arrivals: dict[int, set[int]] = {}
        for document in documents:
            for word in analyzer.words(" ".join(document.texts)):
                arrivals.setdefault(word.key, set()).add(homes[document.id])
        words = []
        for key, shards in arrivals.items():
            found = [field.lookup(key) for field in self.bundle.statistics]
            if sum(int(frequencies.sum()) for _, frequencies in found) <= RARE_DOCUMENTS:
                words += [(key, shard) for shard in shards.difference(*(holders.tolist() for holders, _ in found))]
        return words
