"""Real followers, with their leases, ledgers, builds and syncs, beside a source that is written to and restored.

Whenever a follower publishes that the copy is up to date, each of the copy's documents must be one that the source has
held since the moment that it names. Once all is quiet, the copy must become equal, also after it is tampered with.
"""

import collections
import contextlib
import functools
import math
import sqlite3
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import orjson
from greenlet import getcurrent

from mico_os.generations import lifecycle
from mico_os.generations.opensearch import disk_space
from mico_os.indexing import build, maintenance
from mico_os.indexing.following import demand, follower, lease, ledger, mirror, notes, source_changes, task_queue, tasks
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.inputs import Layout, read_corpus
from tests.support.simulation.concurrency import Event, Process, RLock
from tests.support.simulation.memory_source import NAME, MemoryCluster
from tests.support.simulation.scenario import SCHEMA, TOPICS, Scenario, Topics
from tests.support.simulation.scheduler import Killed

IDS = "abcdef"
_FAULT_SHARE = 0.15  # of a writer's rates: a follower sends many more requests
_PATIENCE_SECONDS = 900  # longer than the rest after many failed builds


class _TimedJournal(dict):
    """Notes when each batch was closed."""

    def __init__(self, scheduler):
        self._scheduler, self.closed_at = scheduler, {}

    def setdefault(self, position, entry):
        self.closed_at.setdefault(entry.closes, self._scheduler.now)
        return super().setdefault(position, entry)


class FollowingScenario(Scenario):
    """A `script` takes the place of the random events and of all faults. It is given the scenario."""

    def __init__(self, seed, script=None):
        super().__init__(seed)
        self._script = script
        scheduler = self.scheduler
        scheduler.rates = {fate: rate * _FAULT_SHARE for fate, rate in scheduler.rates.items()}
        scheduler.stall_rate *= _FAULT_SHARE
        self.cluster = self.engine.cluster = MemoryCluster(scheduler)
        self.engine.store.journal = _TimedJournal(scheduler)
        self._sources = collections.defaultdict(lambda: None)
        self._stops, self._is_over, self._tampered = [], False, None
        self._authors = {}  # by the id of a journal entry: the greenlet that wrote it
        self._disks = {}  # by machine: a connection that keeps its ledger in memory

    def run(self):
        with self._patched(), self._patched_for_following():
            for key in ["kept", *self.rng.sample(IDS, 4)]:
                self._put(key)
            self._rebuild()
            self._change_source()  # before any follower has a ledger
            for number in range(self.rng.choice([1, 1, 2])):
                self.scheduler.start(functools.partial(self._supervise, number))
            self.scheduler.start(self._drive)
            self.scheduler.run()
        return self.counts

    @contextlib.contextmanager
    def _patched_for_following(self):
        scheduler = self.scheduler

        def connect(file):
            uri = f"file:{id(self)}-{getcurrent().machine}?mode=memory&cache=shared"
            if uri not in self._disks:
                self._disks[uri] = stack.enter_context(contextlib.closing(sqlite3.connect(uri, uri=True)))
            return sqlite3.connect(uri, uri=True)

        def publish(own, equal_at=None, real=lease.Lease.publish, **changes):
            if equal_at and own.is_held:
                self._check_claim(max(equal_at, self.cluster.barrier_times[changes["barrier"]]), changes["copy"])
            real(own, equal_at, **changes)

        def append(entry, real=self.engine.store.append):
            self._authors[entry.id] = getcurrent()
            return real(entry)

        def repair(own, difference, real=mirror.Mirror._repair):
            assert self._tampered, f"the audit had to step in: {difference}"
            self.counts["repair"] += 1
            real(own, difference)

        threads = SimpleNamespace(
            Thread=lambda target, args: Process(scheduler, target, args, dies_with=getcurrent()),
            RLock=lambda: RLock(scheduler),
        )
        patches = [
            (each, "time", scheduler)
            for each in (demand, disk_space, follower, lease, mirror, source_changes, task_queue)
        ]
        patches += [(each, "log_as", lambda *_, **__: None) for each in (follower, lease, task_queue)]
        patches += [(each, "is_missing", lambda *_: False) for each in (follower, notes)]
        patches += [(follower, "threading", threads), (lease, "threading", threads), (task_queue, "os", None)]
        patches += [(ledger, "sqlite3", SimpleNamespace(**vars(sqlite3) | {"connect": connect}))]
        patches += [(ledger, "FileLock", lambda *_, **__: contextlib.nullcontext()), (ledger, "random", self.rng)]
        patches += [(follower, "rebuild", self._rebuild), (tasks, "connect", lambda *_: self.engine)]
        patches += [(lease.Lease, "publish", publish), (self.engine.store, "append", append)]
        patches += [(mirror.Mirror, "_repair", repair), (task_queue, "_REST_SECONDS", 5)]
        with contextlib.ExitStack() as stack:
            for patch in patches:
                stack.enter_context(mock.patch.object(*patch))
            yield

    def _observe(self):
        pass  # only what a follower claims is checked

    def _put(self, key):
        self.cluster.write(key, orjson.dumps({"id": key, "text": self._text()}))

    def _rebuild(self, *_):
        mark, source = lifecycle.take_mark(self.engine), SourceIndex(self.cluster, NAME)
        (found,) = self.scheduler.request(self.cluster.refresh)
        copied = {"id": f"copy{next(self._numbers)}", "state": source.state, "definition": source.definition}
        schema = replace(SCHEMA, source_names=[NAME], copied=copied | {"documents": len(found)})
        self.scheduler.sleep(self.rng.choice([0, 0.1, 3]))  # training
        with read_corpus(list(map(orjson.loads, found.values())), like=Layout("id", SCHEMA.text_fields)) as corpus:
            build.build(self.engine, corpus, Topics(self.rng.sample(TOPICS, 3)), schema, mark, [], None)
        maintenance.clean(NAME, previous=True)
        self.counts["build"] += 1

    def _supervise(self, number):
        """Starts a proxy's follower again whenever it is killed or stopped, sometimes on a machine with no ledger."""
        own, settings = getcurrent(), follower.CopySettings(NAME, {}, None, Path("nothing recorded"))
        own.machine = next(self._numbers)
        while not self._is_over:
            own.is_dead, own.machine = False, self.rng.choice([own.machine, next(self._numbers)])
            self._stops.append(stop := Event(self.scheduler))
            queue = task_queue.TaskQueue(lambda target, *args: Process(self.scheduler, target, args).start())
            needs = demand.Demand([0.0] * demand.Demand.VALUES, 0, 5, is_always_useful=True)
            with contextlib.suppress(Killed):
                follower.Follower(self.engine, settings, f"proxy {number}", queue, stop, needs).run()
            self.counts["restart"] += not self._is_over
            self.scheduler.sleep(self.rng.choice([0.1, 1, 6]))

    def _change_source(self):
        for key in self.rng.sample(IDS, self.rng.randint(1, 3)):
            self._put(key) if self.rng.random() < 0.6 else self.cluster.write(key, None)
        if self.rng.random() < 0.1:  # spreads the sequence numbers over many ranges
            self.rng.choice(self.cluster.shards).max_seq_no += self.rng.choice([40, 3000, 2_000_000])
        self.rng.choice([self.cluster.refresh, self.cluster.refresh, self.cluster.raise_barrier, lambda: None])()

    def _restore(self):
        """Either an older state, or another index's with the very same sequence numbers."""
        twin = self.cluster.snapshot()
        for shard in twin:
            for key, each in shard.held.items():
                shard.held[key] = each._replace(source=orjson.dumps({"id": key, "text": self._text()}))
        self.cluster.restore(self.rng.choice([twin, self._snapshot]))
        self.counts["restore"] += 1

    def _add_field(self):
        self.cluster.fields[f"field{next(self._numbers)}"] = {"type": "keyword"}

    def _replace_index(self):
        self._restore()
        self.cluster.uuid += " again"

    def _drive(self):
        if self._script:
            self.scheduler.calm()
            self._wait_until_equal()
            self._script(self)
        else:
            self._run_random_events()
        self._is_over = True
        for stop in self._stops:
            stop.set()

    def _run_random_events(self):
        self._snapshot = self.cluster.snapshot()
        events = [self._change_source, self._restore, self._add_field, self._replace_index]
        events.append(lambda: self._stops and self._stops[-1].set())
        for event in self.rng.choices(events, [40, 2, 1, 1, 2], k=self.rng.randint(10, 30)):
            self.scheduler.sleep(self.rng.random() * self.rng.choice([0.05, 0.5, 2]))
            event()
        self.scheduler.calm()
        self._wait_until_equal()
        if self.rng.random() < 0.2:
            self._tamper()
            self._wait_until_equal()
        self._check_that_the_source_rests()

    def _searchable(self):
        found = collections.defaultdict(list)
        for shard in self.engine.shards[self.engine.store.manifest.live.prefix]:
            for key, copy in shard.searchable.items():
                found[key].append(copy.source)
        return found

    def _check_claim(self, since, copy):
        store = self.engine.store
        if store.bundles[store.manifest.live.id].schema.copied["id"] != copy or self._tampered:
            return  # proxies use no other build than the one that is named
        self.counts["claim"] += 1
        # A follower that has lost its lease can write until it notices. The next step puts that right.
        rivals = (each for each in store.journal.values() if self._authors[each.id] is not getcurrent())
        busy = {
            key for each in rivals if store.journal.closed_at.get(each.id, math.inf) >= since for key in each.locked
        }
        held = self._searchable()
        for key in {*IDS, "kept"} - busy:
            assert len(held[key]) <= 1, f"{key} is there twice"
            assert next(iter(held[key]), None) in self.cluster.versions_since(since, key), f"{key} is stale"

    @property
    def note(self):
        return self.cluster.notes.get("note-follower", {}).get("_source", {}).get("mico_note")

    def _wait_until_equal(self):
        since, wanted = self.scheduler.now, {key: [source] for key, source in self.cluster.refresh().items()}
        claims = self.counts["claim"]
        while self.scheduler.now < since + _PATIENCE_SECONDS:
            self.scheduler.sleep(1)
            is_claimed = self.note and not self.note["standing"]["obstacle"]
            is_claimed = is_claimed and (self._tampered or self.counts["claim"] > claims + 1)
            if is_claimed and self._searchable() == wanted:
                return
        raise AssertionError("the copy did not become equal to its source")

    def _tamper(self):
        """Behind the journal's back, as a user or a partial restore of the copy might."""
        shards = self.engine.shards[self.engine.store.manifest.live.prefix]
        shard = next(each for each in shards if "kept" in each.held)
        self._tampered = changed = shard.held.pop("kept")
        if self.rng.random() < 0.5:
            shard.held["kept"] = changed._replace(source=changed.source.replace(b" w", b" x"))
        shard.searchable = dict(shard.held)

    def _check_that_the_source_rests(self):
        before = self.cluster.searches
        self.scheduler.sleep(3)
        assert self.cluster.searches - before < 60, "the idle source is searched over and over"
