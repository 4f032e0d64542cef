"""The engine protocol on tantivy, in a local folder."""

import functools
import os
import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from mico_os.engines.steps import Steps, T, drive
from mico_os.engines.verbatim import Original
from mico_os.errors import MicoError, QueryError, Rejection
from mico_os.generations.bundle import Bundle
from mico_os.generations.catalog import Catalog, Field
from mico_os.generations.embedded.responses import respond
from mico_os.generations.embedded.shard_index import ShardIndex
from mico_os.generations.embedded.store import FolderStore
from mico_os.generations.embedded.terms import count_terms, terms_in
from mico_os.generations.manifest import Generation, Manifest
from mico_os.generations.protocol import (
    BUILT_VERSION,
    Applied,
    Change,
    LengthRatios,
    LiveShards,
    Search,
    ShardDocuments,
    ShardsResponse,
    StoredDocument,
    TermReader,
    Traits,
)
from mico_os.generations.schema import ANALYZER, Schema
from mico_os.records import Json

_OPEN_INDICES = 3


class EmbeddedEngine:
    scores_corpus_wide = True

    def __init__(self, name: str, data_dir: Path) -> None:
        self.name = name
        self.place = str(data_dir)
        self._folder = data_dir / name
        self.store = FolderStore(name, self._folder)
        # By process too, since an open index does not survive a fork.
        self._open = functools.lru_cache(_OPEN_INDICES)(lambda _, creator: ShardIndex(data_dir / name / creator))
        self._schemas: dict[str, Schema] = {}

    def _index(self, generation: Generation) -> ShardIndex:
        return self._open(os.getpid(), generation.creator)

    def check_room(self, shards: int, replicas: int | None, size: int) -> None:
        """There is no limit on shards here, and no watermark."""

    def stem_overrides(self, language: str, texts: Iterable[str]) -> dict[str, str]:
        return {}  # the stems are ours already

    def resolve_schema(self, generation: Generation, schema: Schema, documents: Iterable[Json]) -> Schema:
        return schema

    def catalog(self, generation: Generation, schema: Schema) -> Catalog:
        analyzers = {field.name: [ANALYZER] * 3 for field in schema.text_fields}
        late = self.with_late_fields(generation, schema).field_types.keys() - schema.field_types
        return Catalog(schema.mappings(), {}, analyzers, list(late))

    def term_reader(
        self, generation: Generation, schema: Schema, catalog: Catalog, live: LiveShards | None
    ) -> TermReader:
        return lambda shard, fields, contents: count_terms(schema, fields, contents.blocks)

    def expunge_deletes(self, generation: Generation, patience: float) -> bool:
        """tantivy cannot be told to merge, and only estimates the lengths that a merge of its own has dropped."""
        return self._index(generation).has_only_grown()

    def correct_lengths(
        self,
        generation: Generation,
        schema: Schema,
        expected: LengthRatios,
        found: LengthRatios,
        documents: ShardDocuments,
    ) -> None:
        """One index holds all shards, so it has the corpus's lengths."""

    def terms_of(
        self, generation: Generation, schema: Schema, fields: Sequence[Field], sources: Sequence[Json]
    ) -> Sequence[Mapping[str, Iterable[str]] | None]:
        return [terms_in(schema, fields, source) for source in sources]

    def analyze(self, generation: Generation, request: Json) -> Steps[list[Json] | None]:
        yield from ()
        return None  # its only analyzer is the one that clients have

    def create(self, generation: Generation, schema: Schema, expected: LengthRatios) -> None:
        ShardIndex.create(self._folder / generation.id, schema)

    def map_new_fields(self, generation: Generation, schema: Schema, documents: Sequence[Original]) -> list[Rejection]:
        self._schemas = {generation.id: schema}
        return []  # one index holds all shards, so it has one type for each field

    def apply(self, generation: Generation, changes: Sequence[Change]) -> Applied:
        schema = self._schemas.get(generation.id) or self.store.open_bundle(generation, Bundle.load).schema
        return self._index(generation).write(schema, changes)

    def load(self, generation: Generation, schema: Schema, documents: ShardDocuments) -> list[Rejection]:
        changes = (each for shard in range(generation.shards) for each in documents(shard))
        return self._index(generation).write(schema, changes).rejected

    def counts(self, generation: Generation) -> list[int]:
        index = self._index(generation)
        return [index.count(index.among("shard", [shard])) for shard in range(generation.shards)]

    def remove(self, generation: Generation) -> None:
        shutil.rmtree(self._folder / generation.creator, ignore_errors=True)

    def get(self, generation: Generation, places: Sequence[tuple[str, int]]) -> list[StoredDocument]:
        wanted = set(places)
        return [copy for copy in self.locate(generation, [key for key, _ in places]) if (copy.id, copy.shard) in wanted]

    def locate(
        self, generation: Generation, ids: Sequence[str], sources: bool = False, partial: bool = False
    ) -> list[StoredDocument]:
        index = self._index(generation)
        return [copy for _, copy in index.matches(index.among("id", ids))]

    def refresh(self, generation: Generation) -> None:
        """A write is searchable with its commit."""

    def newest_version(self, generation: Generation, built_sizes: Sequence[int]) -> int:
        return BUILT_VERSION  # the journal is in the same folder, and is backed up with it

    def with_late_fields(self, generation: Generation, schema: Schema) -> Schema:
        return self._index(generation).current(schema)

    def scan(self, generation: Generation) -> Iterator[tuple[int, Original]]:
        return (
            (each.shard, Original(each.id, each.source)) for each in self._index(generation).scan(generation.shards)
        )

    def restore_aliases(self, manifest: Manifest) -> None:
        """It needs nothing beside its files."""

    def health_problems(self, manifest: Manifest) -> list[str]:
        return []

    def traits(self) -> Traits:
        return Traits()

    def search(self, generation: Generation, schema: Schema, searches: Sequence[Search]) -> Steps[list[ShardsResponse]]:
        yield from ()
        try:
            index = self._index(generation)
            found = (respond(index, generation, schema, each.shards, each.body_for(each.shards)) for each in searches)
            return [ShardsResponse(response, {}) for response in found]
        except MicoError:
            raise
        except (AttributeError, KeyError, OverflowError, TypeError, ValueError) as error:
            raise QueryError(f"the query is malformed ({type(error).__name__}: {error})") from None

    def run(self, steps: Steps[T]) -> T:
        return drive(steps, lambda request: None)  # it sends none

    run_on_primaries = run

    def close(self) -> None:
        self._open.cache_clear()
