"""An engine in memory, with a cluster's rules for versions, deletes and refreshes. Each call is a request."""

import functools
from dataclasses import replace

import orjson

from mico_os.engines.verbatim import Original
from mico_os.errors import FormatError, Rejection, ShardError
from mico_os.generations.catalog import Catalog
from mico_os.generations.embedded.terms import count_terms, terms_in
from mico_os.generations.journal.entry import Entry
from mico_os.generations.protocol import Applied, StoredDocument, Traits


class Shard:
    def __init__(self):
        self.held, self.searchable, self.versions = {}, {}, {}


class MemoryStore:
    index = "control"

    def __init__(self, scheduler, changed):
        self._one = lambda part: scheduler.request(part)[0]
        self._changed = changed
        self.manifest, self.revision, self.journal, self.bundles = None, None, {}, {}

    def read(self, hurry=False):
        return self._one(lambda: self.manifest and (self.manifest, self.revision))

    def write(self, manifest, token):
        def swap():
            if token != self.revision:
                return False
            self.manifest, self.revision = manifest, (token or 0) + 1
            self._changed()
            return True

        return self._one(swap)

    def put_bundle(self, generation, folder):
        self.bundles[generation.id] = self.bundles.pop(folder)
        return generation

    def open_bundle(self, generation, load):
        if (bundle := self._one(lambda: self.bundles.get(generation.id))) is None:
            raise FormatError("the bundle is gone")
        return bundle

    def remove_bundle(self, generation):
        self._one(lambda: self.bundles.pop(generation.id, None))

    def append(self, entry):
        stored = Entry.from_json(orjson.loads(orjson.dumps(entry.to_json())))
        return self._one(
            lambda: entry.position not in self.journal and bool(self.journal.setdefault(entry.position, stored))
        )

    def entries(self, first, hurry=False):
        while page := self._one(lambda: [self.journal[n] for n in range(first, len(self.journal) + 1)][:20]):  # noqa: B023
            yield from page
            if len(page) < 20:
                return
            first += 20

    def forget(self, before, older_than):
        assert not any(entry.time < older_than for entry in self.journal.values())

    def forget_earlier_entries(self, older_than):
        pass


class MemoryEngine:
    name, place, scores_corpus_wide = "simulated", "memory", True

    def __init__(self, scheduler, changed):
        self._request, self._changed = scheduler.request, changed
        self.store = MemoryStore(scheduler, changed)
        self.shards, self._rng = {}, scheduler.rng

    def _on_shards(self, generation, numbers, work):
        """`work` takes a shard's number and the shard."""

        def part(number):
            return work(number, self.shards[generation.prefix][number]) if generation.prefix in self.shards else None

        results = self._request(*(functools.partial(part, number) for number in sorted(set(numbers))))
        if None in results:
            raise ShardError("the index is gone")
        return [each for result in results for each in result]

    def create(self, generation, schema, expected):
        self.shards[generation.prefix] = [Shard() for _ in range(generation.shards)]

    def remove(self, generation):
        self._request(lambda: self.shards.pop(generation.prefix, None))

    def load(self, generation, schema, documents):
        return self.apply(generation, [each for n in range(generation.shards) for each in documents(n)]).rejected

    def apply(self, generation, changes):
        def write(number, shard):
            outcomes = []
            for _, key, source, version, routing in (each for each in changes if each.shard == number):
                if source and b'"unfit"' in source:
                    outcomes.append(Rejection(key, "it does not fit"))
                elif shard.versions.get(key, 0) >= version:
                    outcomes.append("overtaken")
                else:
                    shard.versions[key] = version
                    shard.held.pop(key, None)
                    shard.held |= {key: StoredDocument(key, version, number, source, routing)} if source else {}
            self._changed()
            return outcomes

        outcomes = self._on_shards(generation, [change.shard for change in changes], write)
        self.refresh(generation, [change.shard for change in changes])
        return Applied([each for each in outcomes if each != "overtaken"], "overtaken" in outcomes)

    def refresh(self, generation, numbers=None):
        numbers = range(generation.shards) if numbers is None else numbers
        self._on_shards(generation, numbers, lambda _, shard: setattr(shard, "searchable", dict(shard.held)) or ())

    def get(self, generation, places):
        def read(number, shard):
            return [shard.held[key] for key, wanted in places if wanted == number and key in shard.held]

        return self._on_shards(generation, [number for _, number in places], read)

    def _search(self, generation):
        return self._on_shards(generation, range(generation.shards), lambda _, shard: list(shard.searchable.values()))

    def locate(self, generation, ids, sources=False, partial=False):
        return [copy for copy in self._search(generation) if copy.id in ids]

    def scan(self, generation):
        self.refresh(generation)
        return ((copy.shard, Original(copy.id, copy.source, copy.routing)) for copy in self._search(generation))

    def scan_ids(self, generation):
        return (original.id for _, original in self.scan(generation))

    def counts(self, generation):
        shards = [copy.shard for copy in self._search(generation)]
        return list(map(shards.count, range(generation.shards)))

    def newest_version(self, generation, built_sizes):
        return max((copy.version for copy in self._search(generation)), default=1)

    def catalog(self, generation, schema):
        return Catalog(replace(schema, field_types={}).mappings() | {"dynamic": False}, {})

    def term_reader(self, generation, schema, catalog, live):
        return lambda shard, fields, contents: count_terms(schema, fields, contents.blocks)

    def expunge_deletes(self, generation, patience):
        return all(self._on_shards(generation, range(generation.shards), lambda *_: [self._rng.random() < 0.95]))

    def terms_of(self, generation, schema, fields, sources):
        return [terms_in(schema, fields, source) for source in sources]

    def resolve_schema(self, generation, schema, documents):
        return schema

    def with_late_fields(self, generation, schema):
        return schema

    def map_new_fields(self, generation, schema, documents):
        return []

    def traits(self):
        return Traits()

    def _nothing(self, *_):
        pass

    add_fields = check_room = correct_lengths = restore_aliases = close = _nothing
