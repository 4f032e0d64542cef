"""Several writers, readers, syncs, builds, retrainings, rollbacks and clean-ups at once: the real code, in memory."""

import collections
import contextlib
import itertools
import logging
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import orjson

from mico_os import ConflictError, MicoError, NotFoundError
from mico_os.generations import lifecycle, manifest, view
from mico_os.generations.bundle import Bundle
from mico_os.generations.journal import journal
from mico_os.generations.schema import Schema
from mico_os.generations.value_terms import ID_FIELD
from mico_os.indexing import build, export, maintenance, sync, sync_in_place
from mico_os.indexing.retraining import retrain
from mico_os.inputs import Layout, read_corpus
from mico_os.records import TextField
from mico_os.writes import lookup, shard_writer, turns, writer
from mico_os.writes.shard_writer import Write
from tests.support.simulation.history import History, Source
from tests.support.simulation.memory_engine import MemoryEngine
from tests.support.simulation.scheduler import Scheduler

IDS = "abcd"
TOPICS = ("tools", "garden", "music")
SCHEMA = Schema("none", "id", (TextField("text"),), {})


class Topics:
    """Stands in for a model: a text's first word names its shard."""

    shards, size_cap, vectors, vector_field, length_ratios = len(TOPICS), None, None, None, None
    method, language, summary, probes, router = "auto", "none", {}, {}, SimpleNamespace(kind="topics")

    def __init__(self, order):
        self._order = order

    def assign(self, documents):
        return np.array([self._order.index(each.texts[0].split()[0]) for each in documents], int)

    def document_probabilities(self, documents):
        return np.eye(self.shards)[self.assign(documents)]


class Placement:
    def __init__(self, model, corpus):
        self._documents, self._model = iter(corpus), model

    def next_shards(self, keys):
        return self._model.assign(list(itertools.islice(self._documents, len(keys))))

    def fitted_model(self):
        return self._model


class Scenario:
    def __init__(self, seed):
        self.scheduler, self.history = Scheduler(seed), History([*IDS, "kept"])
        self.rng, self._numbers = self.scheduler.rng, itertools.count()
        self.engine = MemoryEngine(self.scheduler, self._observe)
        self.counts = collections.Counter()
        self._ids = IDS[: self.rng.randint(1, len(IDS))]
        self._knows_ids = self.rng.random() < 0.8  # else writers must search for documents
        self._sources, self._seen = {}, set()

    @classmethod
    def run_seeds(cls, seeds):
        """The counts of what happened in all of them."""
        counts = collections.Counter()
        for seed in range(seeds):
            try:
                counts += cls(seed).run()
            except Exception as error:
                error.add_note(f"seed {seed}")
                raise
        return counts

    def run(self):
        with self._patched():
            for _ in range(self.rng.randint(1, 2)):
                self._build()
            for _ in range(self.rng.randint(2, 4)):
                self.scheduler.start(self._write)
            for _ in range(self.rng.choice([0, 1, 1, 1, 2, 2])):
                self.scheduler.start(self._maintain)
            if self.rng.random() < 0.5:
                self.scheduler.start(self._read)
            self.scheduler.run()
            self.scheduler.calm()
            syncs = (each for each in self._seen if each.purpose == "sync")
            self.counts.update({each.id: "copied" if each.creator == each.id else "renewed" for each in syncs}.values())
            self._check_at_rest()
        self.counts.update(entry.kind for entry in self.engine.store.journal.values())
        return self.counts

    @contextlib.contextmanager
    def _patched(self):
        def save(bundle, folder):
            self.engine.store.bundles[folder] = bundle

        def count_fields(*arguments, real=build.count_fields):
            return {name: each for name, each in real(*arguments).items() if self._knows_ids or name != ID_FIELD}

        def create(generation, schema, expected, real=self.engine.create):
            if generation.purpose == "index":
                self.history.sources[generation.id] = self._sources[id(schema)]
            real(generation, schema, expected)

        def train(*_, **options):
            self.scheduler.sleep(self.rng.choice([0, 0.1, 5]))
            return Topics(self.rng.sample(TOPICS, 3))

        def settle(*arguments, real=turns.settle):
            self.counts["taken over"] += 1
            return real(*arguments)

        patches = [
            (each, "time", self.scheduler) for each in (journal, lifecycle, maintenance, manifest, turns, view, writer)
        ]
        patches += [(turns, "random", self.rng), (turns, "settle", settle), (self.engine, "create", create)]
        patches += [(turns, "HANDOVER_SECONDS", 10), (shard_writer, "LEASE_SECONDS", 2)]  # other tests shorten these
        patches += [(Bundle, "save", save), (build, "Placement", Placement), (build, "count_fields", count_fields)]
        patches += [(sync_in_place, "fit_where_placed", lambda model, *_: model)]
        patches += [(retrain, "train", train), (retrain, "HeldOut", mock.Mock())]
        for module in (maintenance, sync):
            patches += [(module, "connect", lambda *_: self.engine), (module, "read_status", lambda *_: None)]
        with contextlib.ExitStack() as stack:
            logging.disable(logging.WARNING)
            stack.callback(logging.disable, logging.NOTSET)
            for patch in patches:
                stack.enter_context(mock.patch.object(*patch))
            yield

    def _copies(self):
        shards = self.engine.shards[self.engine.store.manifest.live.prefix]
        return [copy for shard in shards for copy in shard.held.values()]

    def _observe(self):
        if live := self.engine.store.manifest and self.engine.store.manifest.live:
            assert live.prefix in self.engine.shards, "the live indices were removed"
            self.history.observe(live, self._copies())
            self._seen.add(live)

    def _text(self):
        return f"{self.rng.choice(TOPICS)} w{next(self._numbers)}"

    def _build(self):
        schema, called, mark = replace(SCHEMA), self.history.tick(), lifecycle.take_mark(self.engine)
        ids = ["kept", *(key for key in IDS if self.rng.random() < 0.7)]
        files = {key: {"id": key, "text": self._text()} for key in ids}
        self._sources[id(schema)] = Source(called, self.history.tick(), files)
        self.scheduler.sleep(self.rng.choice([0, 0.1, 5]))  # reading and training
        with read_corpus(list(files.values()), like=Layout("id", SCHEMA.text_fields)) as corpus:
            build.build(self.engine, corpus, Topics(self.rng.sample(TOPICS, 3)), schema, mark, [], None)

    def _write(self):
        own = writer.Writer(self.engine, view.ViewCache(self.engine, 2))
        for _ in range(self.rng.randint(2, 6)):
            self.scheduler.sleep(self.rng.random() * self.rng.choice([0, 0.1, 3]))
            writes = [
                self._random_write(key) for key in self.rng.sample(self._ids, self.rng.randint(1, len(self._ids)))
            ]
            calls = [self.history.begin(each.id, each.action, orjson.loads(each.source or b"null")) for each in writes]
            try:
                rejected = dict(own.write(writes).rejected)
            except MicoError as error:
                assert self.scheduler.rates["fail"], f"a write failed although every request was answered: {error}"
                self.counts["failed"] += 1
                continue
            for write, call in zip(writes, calls, strict=True):
                self.history.end(call, rejected.get(write.id))
            self.counts["acknowledged"] += 1

    def _read(self):
        views = view.ViewCache(self.engine, 2)
        reader, ids = lookup.Lookup(self.engine, views), [*self._ids, "kept"]
        for _ in range(self.rng.randint(3, 8)):
            self.scheduler.sleep(self.rng.random() * self.rng.choice([0, 0.1, 1]))
            kind, began = self.rng.choice(["get", "export"]), self.history.begin_read(self._unacknowledged())
            try:
                found = reader.documents(ids).values() if kind == "get" else export.live_documents(self.engine, views)
                found = [(each.id, orjson.loads(each.source)) for each in found]
            except MicoError:
                self.counts["failed read"] += 1
                continue
            self.history.end_read(began, ids, found)
            self.counts[kind] += 1

    def _unacknowledged(self):
        """A read need not see a write whose batch is still open."""
        entries = self.engine.store.journal.values()
        closed = {entry.closes for entry in entries}
        return {key for entry in entries if entry.id not in closed for key in entry.locked}

    def _random_write(self, key):
        action = self.rng.choice(["replace", "replace", "merge", "merge", "delete"])
        fields = {"id": key, "text": self._text()}
        if action == "merge":
            fields = {f"f{self.rng.randrange(3)}": next(self._numbers)} | self.rng.choice([{}, fields])
        if self.rng.random() < 0.05:
            fields["unfit"] = True
        return Write(key, action, b"" if action == "delete" else orjson.dumps(fields))

    def _maintain(self):
        tasks = {
            "sync": lambda: sync.sync("simulated", copy=self.rng.random() < 0.3),
            "build": self._build,
            "retrain": lambda: retrain.retrain_live_generation(self.engine, retrain.Retraining(training={})),
            "rollback": lambda: maintenance.rollback("simulated"),
            "clean": lambda: maintenance.clean("simulated", unfinished=self.rng.random() < 0.5),
        }
        for task in self.rng.choices(list(tasks), [6, 3, 3, 3, 1], k=self.rng.randint(1, 3)):
            self.scheduler.sleep(self.rng.random() * self.rng.choice([0.1, 1, 5]))
            try:
                tasks[task]()
                self.counts[task] += 1
            except MicoError as error:
                self.counts["conflict" if isinstance(error, ConflictError | NotFoundError) else "failed task"] += 1

    def _check_at_rest(self):
        maintenance.clean("simulated", unfinished=True)
        copies, held = self._copies(), view.ViewCache(self.engine, 2).current()
        assert len(copies) == len({copy.id for copy in copies}), "a document is there twice"
        assert not held.journal.open
        assert not held.unlogged_version and not held.has_gap, "a restore was seen where there was none"
        words = held.statistics.fields["text"]
        for copy in copies:
            for word in orjson.loads(copy.source)["text"].split():
                assert words.holds(words.stats_of(word), 1 << copy.shard), "clients would skip a shard that can match"
        for copy in copies if self._knows_ids else ():
            assert held.statistics.id_holders(copy.id) >> copy.shard & 1, "writers would not find a document"
        self.history.check_deletions()
        sync.sync("simulated")
        self._check_statistics()
        kept = {each.prefix for each in self.engine.store.manifest.kept}
        assert self.engine.shards.keys() == kept, "indices were lost, or left behind"

    def _check_statistics(self):
        held, texts = (
            view.ViewCache(self.engine, 2).current(),
            [orjson.loads(each.source)["text"] for each in self._copies()],
        )
        words, expected = held.statistics.fields["text"], collections.Counter(" ".join(texts).split())
        assert {word: words.stats_of(word).documents for word in expected} == expected, "a sync left stale statistics"
        assert (len(words.counted.table.keys), held.writes, held.unlogged_version) == (len(expected), 0, 0)
