"""What an engine must do. An engine object serves one name."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from mico_os.engines.manifest import Generation, Manifest
from mico_os.errors import Rejection
from mico_os.model.bm25 import K1, B
from mico_os.records import Json, TextField

T = TypeVar("T")

ALIAS_PREFIX = "_mico"
BUILT_VERSION = 1  # of every document that a build loads; live writes have higher ones


def takes_unknown_fields(definition: Json | None) -> bool:
    """Whether a query may name a field that the index lacks. On Elasticsearch 7 a `multi_match` always may."""
    setting = definition and definition["settings"].get("index.query.parse.allow_unmapped_fields")
    return setting not in (False, "false")


def field_alias(text_field: int, shard: int) -> str:
    """A name for a text field that only one shard's index has."""
    return f"{ALIAS_PREFIX}{text_field}_{shard}"


@dataclass(frozen=True)
class Schema:
    """How a generation's documents are indexed."""

    language: str
    id_field: str | None
    text_fields: tuple[TextField, ...]
    field_types: Mapping[str, str]
    lenient_fields: Sequence[str] = ()
    replicas: int | None = None
    definition: Json | None = None  # the user's own settings and mappings
    mirrored: bool = True  # whether our analysis is the engine's, so that scores can be corrected
    stem_overrides: Mapping[str, str] = field(default_factory=dict)
    length_ratios: Sequence[Sequence[float]] = ()  # by field and shard: mean length over the corpus's

    def similarity(self, text_field: int, shard: int) -> tuple[float, float]:
        """The k1 and b with which a shard normalises length as if by the corpus's mean."""
        ratio = self.length_ratios[text_field][shard]
        scale = 1 - B + B * ratio
        return K1 * scale, B * ratio / scale


class Change(NamedTuple):
    """Takes effect unless the shard has seen this id at this version or a higher one."""

    shard: int
    id: str
    source: bytes | None  # JSON; None deletes
    version: int = BUILT_VERSION


class Copy(NamedTuple):
    id: str
    version: int
    shard: int
    source: Json


@dataclass(frozen=True)
class Entry:
    """One batch of writes in the journal."""

    id: str
    generation: str
    time: float
    upserted: Sequence[str]
    deleted: Sequence[str]
    words: Sequence[Sequence[int]]  # (term key, shard) for the rare words that the batch brings to a shard
    dilutions: Sequence[Sequence[int]]  # (text field, term key, shard, documents that lack this dominant word)
    pending: bool = True
    version: int = 0  # 0 while it is still that of the entry's position
    carried: bool = False  # copied from another generation, where its writes have entries of their own


class Request(NamedTuple):
    method: str
    path: str
    body: Json | bytes | None = None
    params: Mapping[str, str] | None = None
    timeout: float | None = None


# Work that yields its requests instead of sending them, so that sync and async clients can share it.
Steps = Generator[Request, Json, T]


class Search(NamedTuple):
    shards: Sequence[int]
    body_for: Callable[[Sequence[int]], Json]
    preference: str  # equal searches go to the same replicas, so that pages line up
    allow_partial: bool = False
    global_statistics: bool = False
    timeout: float | None = None


class Answer(NamedTuple):
    response: Json  # shaped as OpenSearch's
    failed: dict[int, str]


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

    def record(self, entry: Entry) -> int:
        """Add or replace an entry, at a position above all earlier ones. Returns that position."""

    def entries(
        self, after: int = -1, generation: str | None = None, pending: bool = False, hurry: bool = False
    ) -> Iterator[tuple[int, Entry]]:
        """Entries with their positions, in order. `pending=True` gives only the unfinished ones."""

    def count_entries(self, generation: str) -> int: ...

    def last_position(self) -> int: ...

    def forget(self, entries: Sequence[Entry]) -> None: ...


class Engine(Protocol):
    name: str
    place: str  # for messages; holds no credentials
    scores_corpus_wide: bool  # False where each shard has statistics of its own

    @property
    def store(self) -> Store: ...

    def check_room(self, shards: int, replicas: int | None) -> None: ...

    def stem_overrides(self, language: str, texts: Iterable[str]) -> dict[str, str]:
        """Our stems for the words of `texts` that the engine would stem otherwise."""

    def create(self, generation: Generation, schema: Schema) -> None: ...

    def load(self, generation: Generation, schema: Schema, documents: Iterable[Change]) -> list[Rejection]: ...

    def counts(self, generation: Generation) -> list[int]: ...

    def remove(self, generation: Generation) -> None: ...

    def locate(
        self, generation: Generation, ids: Sequence[str], sources: bool = False, partial: bool = False
    ) -> list[Copy]:
        """Every copy of the ids. It fails unless all shards answer, or `partial` is set."""

    def field_types(self, generation: Generation, schema: Schema) -> dict[str, str]:
        """The schema's, and those of the fields that live writes introduced."""

    def apply(self, generation: Generation, schema: Schema, changes: Sequence[Change]) -> list[Rejection]:
        """Make changes, at most one for each id and shard. They are searchable on return."""

    def scan(self, generation: Generation) -> Iterator[tuple[str, Json]]: ...

    def scales_by_k1(self) -> bool:
        """Whether BM25 scores carry the factor k1 + 1."""

    def search(self, generation: Generation, schema: Schema, search: Search) -> Steps[Answer]: ...

    def run(self, steps: Steps[T]) -> T: ...

    def close(self) -> None: ...
