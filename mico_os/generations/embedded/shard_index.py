"""A generation as one tantivy index with a shard field, which makes its scores corpus-wide."""

import contextlib
import functools
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import orjson
import tantivy
from filelock import FileLock

from mico_os.engines.fields import leaves
from mico_os.errors import EngineError, Rejection
from mico_os.generations.embedded.deletions import Deletions, deletions_in
from mico_os.generations.embedded.terms import searched_text
from mico_os.generations.embedded.values import FieldEncoder
from mico_os.generations.protocol import BUILT_VERSION, Applied, Change, StoredDocument
from mico_os.generations.schema import Schema
from mico_os.text.analyzer import Analyzer, analyzer_for
from mico_os.text.tokenizer import split_chunks, split_words

_GAP = "\x01"  # stands for a stop word, so that phrases keep their distances
_ADDED_FIELDS = "added-fields.json"
_ONLY_GROWN = "only-grown"  # a file that is there until a document is first replaced or deleted
_WRITER_BYTES = 128_000_000
_SCAN_PAGE = 10_000  # addresses in memory at once. Each page searches its shard again


def positioned_terms(analyzer: Analyzer, text: str) -> list[str]:
    """One term for each word, and "" for each stop word."""
    return [analyzer.term(word) for chunk in split_chunks(text) for word in split_words(chunk)]


@functools.lru_cache(100_000)
def _analysed(language: str, chunk: str) -> str:
    return " ".join(term or _GAP for term in positioned_terms(analyzer_for(language), chunk))


@contextlib.contextmanager
def _translating(folder: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:  # tantivy raises ValueError for everything
        raise EngineError(f"the index in {folder} is missing or damaged: {error}") from None


class ShardIndex:
    @staticmethod
    def create(folder: Path, schema: Schema) -> None:
        builder = tantivy.SchemaBuilder()
        builder.add_text_field("id", stored=True, tokenizer_name="raw", index_option="basic")
        builder.add_text_field("values", tokenizer_name="raw", index_option="basic")
        builder.add_integer_field("shard", stored=True, indexed=True)
        builder.add_integer_field("version", stored=True)
        builder.add_bytes_field("source", stored=True)
        for number in range(len(schema.text_fields)):
            builder.add_text_field(f"text{number}", tokenizer_name="analysed")
        with _translating(folder):
            folder.mkdir()
            tantivy.Index(builder.build(), str(folder))
            (folder / _ONLY_GROWN).touch()

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._commit: tuple[int, int] | None = None
        with _translating(folder):
            self._index = tantivy.Index.open(str(folder))
            self._index.config_reader("manual")
        analyzer = tantivy.TextAnalyzerBuilder(tantivy.Tokenizer.whitespace())
        self._index.register_tokenizer("analysed", analyzer.filter(tantivy.Filter.custom_stopword([_GAP])).build())
        self.fields = self._index.schema

    def searcher(self) -> tantivy.Searcher:
        """Sees every commit so far, whichever process made it."""
        with _translating(self._folder):
            stat = os.stat(self._folder / "meta.json")
            if (stat.st_ino, stat.st_mtime_ns) != self._commit:
                self._index.reload()
                self._commit = (stat.st_ino, stat.st_mtime_ns)
            return self._index.searcher()

    def has_only_grown(self) -> bool:
        return (self._folder / _ONLY_GROWN).exists()

    def _added_fields(self) -> dict[str, str]:
        file = self._folder / _ADDED_FIELDS
        with _translating(self._folder):
            added: dict[str, str] = orjson.loads(file.read_bytes()) if file.exists() else {}
        return added

    def current(self, schema: Schema) -> Schema:
        """With the fields that live writes introduced."""
        added = self._added_fields()
        self.searcher()  # fails where the file is absent because the whole index is
        return replace(schema, field_types={**added, **schema.field_types}) if added else schema

    def _add_fields(self, added: dict[str, str]) -> None:
        with (self._folder / f"{_ADDED_FIELDS}.new").open("wb") as staged:
            staged.write(orjson.dumps(self._added_fields() | added))
            staged.flush()
            os.fsync(staged.fileno())
        os.replace(staged.name, self._folder / _ADDED_FIELDS)

    def among(self, field: str, values: Iterable[object]) -> tantivy.Query:
        return tantivy.Query.term_set_query(self.fields, field, list(values))

    def read(self, searcher: tantivy.Searcher, address: tantivy.DocAddress) -> StoredDocument:
        with _translating(self._folder):
            stored = searcher.doc(address)
        return StoredDocument(stored["id"][0], stored["version"][0], stored["shard"][0], stored["source"][0])

    def count(self, query: tantivy.Query, searcher: tantivy.Searcher | None = None) -> int:
        return int((searcher or self.searcher()).search(query, 1).count)  # type: ignore[attr-defined]

    def matches(self, query: tantivy.Query) -> Iterator[tuple[float, StoredDocument]]:
        searcher = self.searcher()
        for score, address in searcher.search(query, max(self.count(query, searcher), 1)).hits:
            yield score, self.read(searcher, address)

    def scan(self, shards: int) -> Iterator[StoredDocument]:
        """Every document of one commit."""
        searcher = self.searcher()
        for shard in range(shards):
            query = self.among("shard", [shard])
            for offset in range(0, self.count(query, searcher), _SCAN_PAGE):
                for _, address in searcher.search(query, _SCAN_PAGE, count=False, offset=offset).hits:
                    yield self.read(searcher, address)

    def write(self, schema: Schema, changes: Iterable[Change]) -> Applied:
        """One commit: all of the changes, or after a crash none."""
        self.searcher()  # fails where the index is gone; the lock would create its folder anew
        with (
            FileLock(self._folder / "writers.lock"),
            _translating(self._folder),
            deletions_in(self._folder) as deletions,
        ):
            self._index.reload()
            encoder, rejected, had_conflict = FieldEncoder(self.current(schema)), [], False
            writer = self._index.writer(_WRITER_BYTES, 1)
            try:
                for change in changes:
                    try:
                        document = None if change.source is None else _document(encoder, schema, change, change.source)
                        had_conflict |= not self._write_one(writer, deletions, change, document)
                    except _Unfit as unfit:
                        rejected.append(Rejection(change.id, str(unfit)))
                if encoder.added:
                    self._add_fields(encoder.added)
                writer.commit()
            finally:
                writer.wait_merging_threads()
            self._index.reload()
        return Applied(rejected, had_conflict)

    def _write_one(
        self, writer: tantivy.IndexWriter, deletions: Deletions, change: Change, document: tantivy.Document | None
    ) -> bool:
        """Says whether the change was newer than what the shard has seen."""
        if change.version != BUILT_VERSION:
            held = self.among("id", [change.id]).and_must_match(self.among("shard", [change.shard]))
            versions = [copy.version for _, copy in self.matches(held)]
            if max([deletions.version(change), *versions]) >= change.version:
                return False
            if versions:
                (self._folder / _ONLY_GROWN).unlink(missing_ok=True)
                writer.delete_documents_by_query(held)
        if document is None:
            deletions.add(change)
        else:
            writer.add_document(document)
        return True


class _Unfit(Exception):
    pass


def _document(encoder: FieldEncoder, schema: Schema, change: Change, encoded: bytes) -> tantivy.Document:
    source = orjson.loads(encoded)
    document = tantivy.Document()
    try:
        for value in encoder.tokens(source):
            document.add_text("values", value)
    except ValueError as error:
        raise _Unfit(error) from None
    numbers = {field.name: number for number, field in enumerate(schema.text_fields)}
    for path, value in leaves(source):
        if path in numbers:
            chunks = (_analysed(schema.language, chunk) for chunk in split_chunks(searched_text(schema, path, value)))
            document.add_text(f"text{numbers[path]}", " ".join(chunks))
    document.add_text("id", change.id)
    document.add_integer("shard", change.shard)
    document.add_integer("version", change.version)
    document.add_bytes("source", encoded)
    return document
