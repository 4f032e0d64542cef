"""What an ordinary index could have done. It sees each change of the live documents, and each call."""

import itertools
from dataclasses import dataclass, field
from typing import NamedTuple

import orjson

NEVER = float("inf")


@dataclass(eq=False)
class Call:
    """One write to one id. After a failure it has no end: it may still take effect, once."""

    action: str
    fields: dict | None
    began: int
    ended: float = NEVER
    applied: bool = False
    saw_none: bool = False
    overwritten: bool = False  # by another call, during this one

    def after(self, document):
        return document and document | self.fields if self.action == "merge" else self.fields


@dataclass
class Key:
    document: dict | None = None
    calls: list = field(default_factory=list)
    states: list = field(default_factory=list)  # each document that it has had, in order
    deletions: list = field(default_factory=list)
    written: int = -1  # when a write last showed
    replaced: int = -1  # when a build or rollback last changed it

    @property
    def running(self):
        return [call for call in self.calls if call.ended == NEVER]


class Source(NamedTuple):
    """What a generation held at some time between two moments. It must be given the writes that came later."""

    earliest: int
    latest: int
    documents: dict


class History:
    def __init__(self, ids):
        self.keys = {key: Key() for key in ids}
        self.tick = itertools.count().__next__
        self.sources = {}  # by generation
        self._live = None

    def begin(self, key, action, fields):
        self.keys[key].calls.append(call := Call(action, fields, self.tick()))
        self._note_absence(self.keys[key])
        return call

    def end(self, call, rejection):
        call.ended = self.tick()
        if rejection:
            assert not call.applied, "a rejected write took effect"
            assert "unfit" in call.fields or call.saw_none, "an update missed a document that was there throughout"
        elif call.action == "merge":
            assert call.applied, "an update was lost"
        else:
            assert call.applied or call.overwritten or (call.action == "delete" and call.saw_none), "a write was lost"

    def begin_read(self, unacknowledged):
        """The last write to each id in `unacknowledged` may be hidden."""
        return {name: max(len(key.states) - 1 - (name in unacknowledged), 0) for name, key in self.keys.items()}

    def end_read(self, began, ids, found):
        assert len(dict(found)) == len(found), "a document was read twice"
        for name in ids:
            document = dict(found).get(name)
            assert document in self.keys[name].states[began[name] :], f"{name} was never {document} during the read"

    def observe(self, generation, copies):
        documents = {copy.id: orjson.loads(copy.source) for copy in sorted(copies, key=lambda copy: copy.version)}
        if self._live and self._live.id != generation.id:
            self._switch(generation, documents)
        for name, key in self.keys.items():
            if self._live and self._live.id == generation.id and documents.get(name) != key.document:
                self._explain(key, documents.get(name))
            key.document = documents.get(name)
            key.states += [key.document] * (key.states[-1:] != [key.document])
            self._note_absence(key)
        self._live = generation

    def _explain(self, key, document):
        key.written = self.tick()
        if document is None:
            key.deletions.append(key.written)
        else:
            causes = [call for call in key.running if not call.applied and call.after(key.document) == document]
            assert causes, f"{key.document} became {document}, which no write under way can do"
            causes[0].applied = True
            if causes[0].action == "merge":
                return
        for call in key.running:
            call.overwritten = True

    def _note_absence(self, key):
        for call in key.running if key.document is None else ():
            call.saw_none = True
            call.overwritten |= any(other.action == "delete" for other in key.running if other is not call)

    def _switch(self, generation, documents):
        now, before = self.tick(), {name: key.document for name, key in self.keys.items()}
        if generation.id not in self.sources:
            assert documents == {name: each for name, each in before.items() if each}, (
                "a sync or a retraining changed documents"
            )
            return
        since, latest, held = self.sources[generation.id]
        for name, key in self.keys.items():
            if key.replaced < since or key.replaced < key.written:  # else two builds overlapped, and either may count
                allowed = [before[name]] if key.written > latest else [held.get(name)]
                allowed += [before[name]] * any(call.ended > since for call in key.calls)
                assert documents.get(name) in allowed, f"a switch made {documents.get(name)} of {before[name]}"
            if documents.get(name) != before[name]:
                key.replaced = now
        self.sources[self._live.id] = Source(now, now, before)

    def check_deletions(self):
        """Each needs a delete of its own that was under way. Taking the one that ends first leaves the most."""
        for key in self.keys.values():
            unused = sorted((call for call in key.calls if call.action == "delete"), key=lambda call: call.ended)
            for moment in key.deletions:
                causes = [call for call in unused if call.began < moment < call.ended]
                assert causes, "a document vanished"
                unused.remove(causes[0])
