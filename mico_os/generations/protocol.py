"""What an engine must do. An engine object serves one name."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from mico_os.engines.steps import Steps, T
from mico_os.engines.verbatim import Original
from mico_os.errors import Rejection
from mico_os.generations.catalog import Catalog, Field
from mico_os.generations.journal.entry import Entry
from mico_os.generations.manifest import Generation, Manifest
from mico_os.generations.schema import Schema
from mico_os.records import Json
from mico_os.text.shard_frequencies import ShardTerms

BUILT_VERSION = 1  # of every document that a build loads; live writes have higher ones


class Change(NamedTuple):
    """Takes effect unless the shard has seen this id at this version or a higher one."""

    shard: int
    id: str
    source: bytes | None  # JSON; None deletes
    version: int = BUILT_VERSION
    routing: str | None = None


class Applied(NamedTuple):
    rejected: list[Rejection]
    had_conflict: bool  # some change met its own version or a higher one


class StoredDocument(NamedTuple):
    id: str
    version: int
    shard: int
    source: bytes
    routing: str | None = None


class Block(NamedTuple):
    """Some of a shard's documents."""

    documents: Sequence[tuple[str, Json]]
    columns: Mapping[str, Sequence[Any]]  # their values, by path


LengthRatios = Mapping[str, Sequence[float]]  # by field and shard: its mean length over the corpus's
ShardDocuments = Callable[[int], Iterable[Change]]  # what a shard is loaded with
ShardBlocks = Callable[[], Iterator[Block]]


class ShardContents(NamedTuple):
    """What one reading of a shard's documents has found, by path, and a way to read them again."""

    words: Mapping[str, Collection[str]]  # of text fields
    keywords: Mapping[str, Mapping[str, int]]  # the documents that hold each value of a plain keyword field
    blocks: ShardBlocks


# Takes a shard and the fields to count. A field whose terms are not all found gets None.
TermReader = Callable[[int, Sequence[Field], ShardContents], dict[str, ShardTerms | None]]


class LiveShards(NamedTuple):
    """For counting shards that take writes. A write upsets the totals by which a count is known to be complete."""

    were_written: Callable[[int], bool]  # whether a shard may have changed since its documents were read
    by_word: Collection[str]  # the text fields whose terms are sure to be those of their words


class Traits(NamedTuple):
    """Where engines, and their releases, score differently."""

    scales_by_k1: bool = True  # BM25 carries the factor k1 + 1
    scores_keywords: bool = True  # by BM25, where others give every match of a keyword the same score
    scores_booleans: bool = True
    # Elasticsearch 7 and OpenSearch 1. There `cross_fields` can count more documents for a term than its field has,
    # and a fuzzy word that is no longer than its `prefix_length` matches only itself.
    is_lucene_8: bool = False


class Search(NamedTuple):
    shards: Sequence[int]
    body_for: Callable[[Sequence[int]], Json]  # those of the shards that can still answer
    preference: str | None  # searches with the same one go to the same replicas. None lets the engine spread them
    allow_partial: bool = False
    dfs: bool = False
    timeout: float | None = None
    source: str | None = None  # an ordinary index to search in place of the shards


class ShardsResponse(NamedTuple):
    response: Json  # shaped as OpenSearch's
    failed: dict[int, str]


class Searchable(Protocol):
    """The part of an engine that a search needs."""

    name: str
    scores_corpus_wide: bool  # False where each shard has statistics of its own

    def analyze(self, generation: Generation, request: Json) -> Steps[list[Json] | None]:
        """The tokens that `_analyze` gives. None where the engine does not say."""

    def search(self, generation: Generation, schema: Schema, searches: Sequence[Search]) -> Steps[list[ShardsResponse]]:
        """All at once."""


class Store(Protocol):
    """The manifest, the bundles and the journal of one name."""

    def read(self, hurry: bool = False) -> tuple[Manifest, Any] | None:
        """The manifest, and the token that `write` needs."""

    def write(self, manifest: Manifest, token: Any) -> bool:
        """Compare and swap. The token None creates. False means that another writer came first."""

    def destroy(self) -> None: ...

    def put_bundle(self, generation: Generation, folder: Path) -> Generation:
        """Store a folder. Returns the generation with its fingerprint."""

    def open_bundle(self, generation: Generation, load: Callable[[Path], T]) -> T: ...

    def remove_bundle(self, generation: Generation) -> None: ...

    def append(self, entry: Entry) -> bool:
        """Store an entry at its position. False means that the position is taken."""

    def entries(self, first: int, hurry: bool = False) -> Iterator[Entry]:
        """From a position up to the first that is free. An entry is among them as soon as `append` has returned."""

    def forget(self, before: int, older_than: float) -> None:
        """Remove entries from the journal's beginning."""

    def earlier_entries(self, after: int, generation: str | None) -> Iterator[tuple[int, Json]]:
        """Those of formats 1 and 2 with their positions, in order."""

    def count_earlier_entries(self, generation: str) -> int: ...

    def forget_earlier_entries(self, older_than: float) -> None: ...


class Engine(Searchable, Protocol):
    place: str  # for messages; holds no credentials

    @property
    def store(self) -> Store: ...

    def check_room(self, shards: int, replicas: int | None, size: int) -> None:
        """Refuse new indices that would pass the limit on shards, or whose `size` in bytes would fill the disks."""

    def stem_overrides(self, language: str, texts: Iterable[str]) -> dict[str, str]:
        """Our stems for the words of `texts` that the engine would stem otherwise."""

    def resolve_schema(self, generation: Generation, schema: Schema, documents: Iterable[Json]) -> Schema:
        """The schema to create shards with: what the engine supports is known, and every field has one type."""

    def create(self, generation: Generation, schema: Schema, expected: LengthRatios) -> None: ...

    def load(self, generation: Generation, schema: Schema, documents: ShardDocuments) -> list[Rejection]:
        """Each shard's in their order, and then laid out for searching."""

    def catalog(self, generation: Generation, schema: Schema) -> Catalog: ...

    def term_reader(
        self, generation: Generation, schema: Schema, catalog: Catalog, live: LiveShards | None
    ) -> TermReader: ...

    def expunge_deletes(self, generation: Generation, patience: float) -> bool:
        """Merge the shards, which takes the documents that were replaced or deleted so far out of their statistics.

        False where that cannot be done, or not without waiting for more than `patience` seconds.
        """

    def correct_lengths(
        self,
        generation: Generation,
        schema: Schema,
        expected: LengthRatios,
        found: LengthRatios,
        documents: ShardDocuments,
    ) -> None:
        """Where the lengths are not as `expected`, tune the shards to them. That may mean loading `documents` again."""

    def terms_of(
        self, generation: Generation, schema: Schema, fields: Sequence[Field], sources: Sequence[Json]
    ) -> Sequence[Mapping[str, Iterable[str]] | None]:
        """For each document, the terms that these fields would get. None where the engine does not say."""

    def counts(self, generation: Generation) -> list[int]: ...

    def remove(self, generation: Generation) -> None: ...

    def get(self, generation: Generation, places: Sequence[tuple[str, int]]) -> list[StoredDocument]:
        """The copies at these pairs of an id and a shard, as of now. Raises ShardError where a shard is lost."""

    def locate(
        self, generation: Generation, ids: Sequence[str], sources: bool = False, partial: bool = False
    ) -> list[StoredDocument]:
        """Every searchable copy of the ids. It fails unless all shards answer, or `partial` is set."""

    def refresh(self, generation: Generation) -> None:
        """Make every write searchable, also one whose writer died."""

    def newest_version(self, generation: Generation, built_sizes: Sequence[int]) -> int:
        """The highest version among the documents that each shard was given last."""

    def with_late_fields(self, generation: Generation, schema: Schema) -> Schema:
        """The schema, with the fields that live writes introduced."""

    def map_new_fields(self, generation: Generation, schema: Schema, documents: Sequence[Original]) -> list[Rejection]:
        """Give the documents' new fields one type in all shards. Returns those that no shard could hold faithfully."""

    def apply(self, generation: Generation, changes: Sequence[Change]) -> Applied:
        """Make changes, at most one for each id and shard. They are searchable on return.

        A delete is remembered for some minutes, also where there was nothing to delete.
        """

    def scan(self, generation: Generation) -> Iterator[tuple[int, Original]]:
        """Every document and its shard, with all writes that had ended before the call."""

    def restore_aliases(self, manifest: Manifest) -> None:
        """Put back what writes need and a restore may have left out."""

    def health_problems(self, manifest: Manifest) -> list[str]:
        """Whatever is out of order in the engine's own set-up, each with its remedy."""

    def traits(self) -> Traits: ...

    def run(self, steps: Steps[T]) -> T: ...

    def run_on_primaries(self, steps: Steps[T]) -> T:
        """As `run`, but no replica that lags answers a search."""

    def close(self) -> None: ...
