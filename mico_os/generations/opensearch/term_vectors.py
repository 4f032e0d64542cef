"""Asks the engine which terms it made of documents, and how many documents of a shard hold each.

No API lists a field's terms. But `_termvectors` analyses any made-up document, and gives the shard's statistics for
each of its terms. So a shard is sent its own text again. Its terms are complete when their document frequencies add up
to the field's total, which the engine also gives.

A write during the count upsets that total. The shard is then read only in ways that cannot miss a term.
"""

import collections
import itertools
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from mico_os.engines.fields import as_strings, columns_of, document_of, leaves
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault
from mico_os.engines.steps import Request
from mico_os.generations.catalog import Catalog, Field
from mico_os.generations.manifest import Generation
from mico_os.generations.protocol import LiveShards, ShardContents
from mico_os.records import Json
from mico_os.text.shard_frequencies import ShardTerms

log = logging.getLogger(__name__)

_BARE = {"positions": False, "offsets": False, "payloads": False}
_REQUEST_CHARACTERS = 1 << 20
_WORDS_PER_VALUE = 500  # the engine reads a few long values faster than many short ones
_DOCUMENTS_PER_REQUEST = 250
# A field with no token is left out of the answer, with its totals. This text makes sure of a token.
_FILLER = "filler 1"


class _Found:
    """The terms of one shard that have been seen so far."""

    def __init__(self) -> None:
        self._frequencies: dict[str, dict[str, int]] = {}
        self._totals: dict[str, Json] = {}
        self.refused: set[str] = set()  # the paths with a value that the engine would not analyse

    def add(self, answer: Json) -> None:
        for name, vector in answer.get("term_vectors", {}).items():
            self._totals[name] = vector.get("field_statistics", {})
            terms = vector["terms"]
            counts: list[Any] = list(map(dict.get, terms.values(), itertools.repeat("doc_freq")))
            # No Python runs for each term: a large build reads many millions of them.
            self._frequencies.setdefault(name, {}).update(itertools.compress(zip(terms, counts, strict=True), counts))

    def replace(self, name: str, frequencies: dict[str, int]) -> None:
        self._frequencies[name] = frequencies

    def mention(self, name: str) -> None:
        self._totals.setdefault(name, {})

    def whole(self, name: str) -> ShardTerms | None:
        frequencies, totals = self._frequencies.get(name, {}), self._totals.get(name)
        if totals is None or sum(frequencies.values()) != max(totals.get("sum_doc_freq", 0), 0):
            return None
        return ShardTerms(frequencies, *(max(totals.get(key, 0), 0) for key in ("doc_count", "sum_ttf")))

    def as_seen(self, field: Field) -> ShardTerms | None:
        """The terms without the check of totals, for a shard that changed. Nested fields may lack some."""
        totals = self._totals.get(field.name)
        if totals is None or field.nested or not self.refused.isdisjoint(field.sources):
            return None
        seen = self._frequencies.get(field.name, {})
        documents, tokens = (max(totals.get(key, 0), 0) for key in ("doc_count", "sum_ttf"))
        return ShardTerms(seen, max(documents, max(seen.values(), default=0)), tokens)


class ShardTermReader:
    """Reads the shards of one generation. Safe across threads."""

    def __init__(self, cluster: Cluster, generation: Generation, catalog: Catalog, live: LiveShards | None) -> None:
        self._cluster, self._generation, self._catalog = cluster, generation, catalog
        self._live = live or LiveShards(lambda _: False, ())
        # Most analyzers treat each word alone, so a shard's distinct words are enough, and most keywords can be counted
        # here. These fields need their whole values sent, or have proved to.
        self._needs_values = {field.name for field in catalog.of_kind("keyword") if not field.is_plain_keyword}

    def read(self, shard: int, fields: Sequence[Field], contents: ShardContents) -> dict[str, ShardTerms | None]:
        index, strings = self._generation.index(shard), [field for field in fields if field.kind != "boolean"]
        found, waiting, changed = _Found(), strings, False
        while waiting:
            cheap = [field for field in waiting if field.name not in self._needs_values]
            self._send_shard(index, cheap, [field for field in waiting if field not in cheap], contents, found)
            if changed := self._live.were_written(shard):
                waiting = [field for field in cheap if field.kind == "text" and field.name not in self._live.by_word]
            else:
                waiting = [field for field in cheap if found.whole(field.name) is None]
            self._needs_values.update(field.name for field in waiting)
            for field in waiting:
                found.replace(field.name, {})
        flags = self._booleans(index, [field for field in fields if field.kind == "boolean"])
        return {field.name: found.as_seen(field) if changed else found.whole(field.name) for field in strings} | flags

    def _send_shard(
        self, index: str, cheap: Sequence[Field], by_values: Sequence[Field], contents: ShardContents, found: _Found
    ) -> None:
        nested = [field for field in (*cheap, *by_values) if field.nested]
        seen: set[tuple[str, Any]] = set()
        for block in contents.blocks() if by_values or nested else ():
            values = {path: list(set(as_strings(block.columns.get(path, ())))) for path in _root_sources(by_values)}
            self._send_values(index, by_values, values, found)
            if nested:
                ids = [key for key, source in block.documents if self._has_unseen_terms(source, nested, seen)]
                self._send_ids(index, nested, ids, found)
        texts = _root_sources([field for field in cheap if field.kind == "text"])
        self._send_values(index, cheap, {path: _joined(list(contents.words.get(path, ()))) for path in texts}, found)
        for field in (each for each in cheap if each.kind == "keyword"):
            counts, longest = collections.Counter[str](), field.options.get("ignore_above", math.inf)
            for path in field.sources:
                counts.update(contents.keywords.get(path, {}))
            for ignored in [key for key in counts if len(key) > longest]:
                del counts[ignored]
            found.replace(field.name, counts)
        for field in nested:
            if len(field.sources) == 1:  # what is copied into a nested field cannot be read back
                found.mention(field.name)

    def _has_unseen_terms(self, source: Json, nested: Sequence[Field], seen: set[tuple[str, Any]]) -> bool:
        before, columns = len(seen), columns_of([source])
        for field in nested:
            values = as_strings(columns.get(field.sources[0], ()))
            pieces = values if field.name in self._needs_values else " ".join(values).split()
            seen.update((field.name, hash(piece)) for piece in pieces)
        return len(seen) > before

    def _send_ids(self, index: str, fields: Sequence[Field], ids: Sequence[str], found: _Found) -> None:
        """A made-up document shows only its root, so nested fields are read from stored documents."""
        asked = {**_BARE, "term_statistics": True, "fields": [field.name for field in fields]}
        for start in range(0, len(ids), _DOCUMENTS_PER_REQUEST):
            body = {"parameters": asked, "ids": list(ids[start : start + _DOCUMENTS_PER_REQUEST])}
            for answer in self._cluster.call("POST", f"/{index}/_mtermvectors", body)["docs"]:
                if "error" in answer:
                    raise Fault(f"the terms of {index} could not be read: {answer['error'].get('reason')}")
                found.add(answer)

    def _send_values(self, index: str, fields: Sequence[Field], values: dict[str, list[str]], found: _Found) -> None:
        for field in fields:
            holder = self._catalog.fields[field.sources[0]]
            if not field.nested and holder.kind in ("text", "keyword"):
                values.setdefault(holder.name, []).extend([_FILLER, *filter(None, [field.options.get("null_value")])])
        names = [field.name for field in fields if not field.nested]
        for part in _bounded((path, value) for path, own in values.items() for value in own):
            self._send_part(index, names, part, found)

    def _send_part(self, index: str, names: list[str], part: list[tuple[str, str]], found: _Found) -> None:
        columns: dict[str, list[str]] = {}
        for path, value in part:
            columns.setdefault(path, []).append(value)
        body = {**_BARE, "term_statistics": True, "fields": names, "doc": document_of(columns)}
        try:
            # A replica may lag. Engines without that preference get one that keeps to the same copy.
            found.add(
                self._cluster.on_primaries(Request("POST", f"/{index}/_termvectors", body, {"preference": "mico"}))
            )
        except Fault as fault:
            if fault.status not in (400, 413, 500):
                raise
            # Find the value or the field that the engine cannot take, and go on without it.
            if fault.status == 413 and len(part) > 1:
                halves = [part[: len(part) // 2], part[len(part) // 2 :]]
            elif len(columns) > 1:
                halves = [[(path, value) for value in own] for path, own in columns.items()]
            else:
                log.debug("the terms of %s were not read: %s", next(iter(columns)), fault)
                found.refused.update(columns)
                return
            for half in halves:
                self._send_part(index, names, half, found)

    def _booleans(self, index: str, fields: Sequence[Field]) -> dict[str, ShardTerms | None]:
        """Term vectors are for strings alone. A boolean has two terms, and they can be counted."""
        if not fields:
            return {}
        aggregations: Json = {}
        for number, field in enumerate(fields):
            filters: Json = {term: {"term": {field.name: term}} for term in ("true", "false")}
            counts = {"counts": {"filters": {"filters": filters | {"any": {"terms": {field.name: list(filters)}}}}}}
            scope: Json = {"nested": {"path": field.nested}} if field.nested else {"filter": {"match_all": {}}}
            aggregations[str(number)] = {**scope, "aggs": counts}
        answers = self._cluster.search_all_shards(index, {"size": 0, "aggs": aggregations})["aggregations"]
        counted: dict[str, ShardTerms | None] = {}
        for number, field in enumerate(fields):
            held = {key: each["doc_count"] for key, each in answers[str(number)]["counts"]["buckets"].items()}
            documents = held.pop("any")
            counted[field.name] = ShardTerms(
                {key: held[key] for key in held if held[key]}, documents, sum(held.values())
            )
        return counted


def terms_of_documents(
    cluster: Cluster, index: str, fields: Sequence[Field], sources: Sequence[Json]
) -> list[Mapping[str, Iterable[str]] | None]:
    """For each document, the terms that the engine would make of it. None where it did not say."""
    asked = {**_BARE, "field_statistics": False, "fields": [field.name for field in fields]}
    paths = set(_root_sources(fields))
    found: list[Mapping[str, Iterable[str]] | None] = []
    for start in range(0, len(sources), _DOCUMENTS_PER_REQUEST):
        documents = []
        for source in sources[start : start + _DOCUMENTS_PER_REQUEST]:
            columns: dict[str, list[Any]] = {}
            for path, value in leaves(source):
                if path in paths:
                    columns.setdefault(path, []).append(value)
            documents.append({**asked, "doc": document_of(columns)})
        try:
            answers = cluster.call("POST", f"/{index}/_mtermvectors", {"docs": documents})["docs"]
        except Fault as fault:
            if fault.status not in (400, 403, 413):
                raise
            answers = [{"error": fault}] * len(documents)
        for answer in answers:
            vectors = answer.get("term_vectors", {})
            found.append(None if "error" in answer else {name: each["terms"] for name, each in vectors.items()})
    return found


def _root_sources(fields: Sequence[Field]) -> list[str]:
    return list(dict.fromkeys(path for field in fields if not field.nested for path in field.sources))


def _joined(words: list[str]) -> list[str]:
    return [" ".join(words[start : start + _WORDS_PER_VALUE]) for start in range(0, len(words), _WORDS_PER_VALUE)]


def _bounded(values: Iterable[tuple[str, str]]) -> Iterator[list[tuple[str, str]]]:
    part, size = [], 0
    for pair in values:
        part.append(pair)
        if (size := size + len(pair[1]) + 3) >= _REQUEST_CHARACTERS:
            yield part
            part, size = [], 0
    if part:
        yield part
