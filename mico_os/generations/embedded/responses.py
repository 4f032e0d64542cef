"""Answers a search body as a cluster would. Sorting and aggregating read every match."""

import collections
import contextlib
import fnmatch
import html
import re
import time
from collections.abc import Callable, Sequence
from typing import Any

import orjson
from tantivy import Query

from mico_os.engines.fields import leaves
from mico_os.errors import QueryError
from mico_os.generations.embedded.neighbours import nearest
from mico_os.generations.embedded.queries import Translator, allow_only, one_of, unsupported
from mico_os.generations.embedded.shard_index import ShardIndex
from mico_os.generations.embedded.values import typed
from mico_os.generations.manifest import Generation
from mico_os.generations.protocol import StoredDocument
from mico_os.generations.schema import Schema
from mico_os.records import Json, listed
from mico_os.text.analyzer import analyzer_for

_KEYS = ("query", "from", "size", "sort", "_source", "highlight", "aggs", "aggregations", "track_total_hits", "timeout")
_METRICS: dict[str, Callable[[list[Any]], Any]] = {
    "min": lambda values: min(values, default=None),
    "max": lambda values: max(values, default=None),
    "avg": lambda values: sum(values) / len(values) if values else None,
    "sum": sum,
    "value_count": len,
    "cardinality": lambda values: len(set(values)),
}
Match = tuple[float, StoredDocument]


def respond(index: ShardIndex, generation: Generation, schema: Schema, shards: Sequence[int], body: Json) -> Json:
    started = time.perf_counter()
    allow_only(body, "a search body", *_KEYS, "vector_field")
    schema = index.current(schema)
    translator = Translator(index, schema)
    knn = body["query"]["knn"].get(field.name) if (field := body.get("vector_field")) else None
    query = translator.translate(body["query"] if knn is None else knn.get("filter", {"match_all": {}}))
    if len(shards) < generation.shards:
        query = query.and_must_match(Query.const_score_query(index.among("shard", shards), 0))
    start, end = body["from"], body["from"] + body["size"]
    aggregations = body.get("aggs", body.get("aggregations"))
    order = [_sort_key(schema, each) for each in listed(body.get("sort", []))]
    if knn or order or aggregations:
        matches = (
            nearest((copy for _, copy in index.matches(query)), body["vector_field"], knn)
            if knn
            else list(index.matches(query))
        )
        total, page = len(matches), _sorted(schema, matches, order)[start:end]
    else:
        searcher = index.searcher()
        found = searcher.search(query, max(end, 1))
        total = found.count  # type: ignore[attr-defined]
        page = [(score, index.read(searcher, address)) for score, address in found.hits[start:end]]
    hits = []
    for score, copy in page:
        hit: Json = {"_index": generation.index(copy.shard), "_id": copy.id, "_score": score}
        if body.get("_source") is not False:
            hit["_source"] = _selected(orjson.loads(copy.source), body.get("_source", True))
        if order:
            hit["sort"] = [_sort_value(schema, (score, copy), *key) for key in order]
        if "highlight" in body:
            hit["highlight"] = _highlighted(schema, orjson.loads(copy.source), body["highlight"], translator.terms)
        hits.append(hit)
    response: Json = {"hits": {"total": {"value": total, "relation": "eq"}, "hits": hits}}
    if aggregations:
        response["aggregations"] = _aggregated(schema, [copy for _, copy in matches], aggregations)
    return {"took": round((time.perf_counter() - started) * 1000), **response}


def _values(schema: Schema, copy: StoredDocument, path: str) -> list[Any]:
    if any(field.name == path for field in schema.text_fields):
        raise QueryError(f"{path!r} is a text field, which cannot be sorted or aggregated")
    values = [copy.id] if path == "_id" else []
    for where, value in leaves(orjson.loads(copy.source)):
        if where == path:
            with contextlib.suppress(ValueError):
                values.append(typed(schema.field_types[path], value))
    return values


def _sort_key(schema: Schema, spec: Any) -> tuple[str, bool]:
    by_path: Json = spec if isinstance(spec, dict) else {spec: {}}
    ((path, given),) = by_path.items()
    options = given if isinstance(given, dict) else {"order": given}
    allow_only(options, "sort", "order", "unmapped_type")
    if path.startswith("_") and path not in ("_score", "_id"):
        raise unsupported(f"sorting by {path!r}")
    if not (path in ("_score", "_id", *schema.field_types, *dict(schema.text_fields)) or "unmapped_type" in options):
        raise QueryError(f"there is no field {path!r} to sort by")
    return path, one_of(options.get("order", "desc" if path == "_score" else "asc"), "asc", "desc") == "desc"


def _sort_value(schema: Schema, match: Match, path: str, falling: bool) -> Any:
    return match[0] if path == "_score" else (max if falling else min)(_values(schema, match[1], path), default=None)


def _sorted(schema: Schema, matches: list[Match], order: list[tuple[str, bool]]) -> list[Match]:
    for path, falling in reversed(order):
        keyed = [(_sort_value(schema, match, path, falling), match) for match in matches]
        present = sorted((pair for pair in keyed if pair[0] is not None), key=lambda pair: pair[0], reverse=falling)
        matches = [match for _, match in present] + [match for value, match in keyed if value is None]
    return matches


def _aggregated(schema: Schema, copies: list[StoredDocument], aggregations: Json) -> Json:
    results = {}
    for name, spec in aggregations.items():
        allow_only(spec, "aggregations", "terms", *_METRICS)
        ((kind, options),) = spec.items()
        allow_only(options, f"the {kind} aggregation", "field", "size")
        values = [_values(schema, copy, options["field"]) for copy in copies]
        if kind != "terms":
            results[name] = {"value": _METRICS[kind]([value for each in values for value in each])}
            continue
        counts = collections.Counter(value for each in values for value in set(each))
        ranked = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
        size = options.get("size", 10)
        results[name] = {
            "sum_other_doc_count": sum(count for _, count in ranked[size:]),
            "buckets": [{"key": key, "doc_count": count} for key, count in ranked[:size]],
        }
    return results


def _selected(source: Json, spec: Any) -> Json:
    if spec is True:
        return source
    spec = spec if isinstance(spec, dict) else {"includes": spec}
    allow_only(spec, "_source", "includes", "excludes")
    includes, excludes = listed(spec.get("includes") or "*"), listed(spec.get("excludes", []))

    def named(path: str, patterns: list[str]) -> bool:
        return any(fnmatch.fnmatchcase(path, each) or fnmatch.fnmatchcase(path, f"{each}.*") for each in patterns)

    def pruned(value: Json, prefix: str) -> Json:
        kept: Json = {}
        for name, child in value.items():
            path = prefix + name
            if isinstance(child, dict) and child:
                kept |= {name: inner} if (inner := pruned(child, f"{path}.")) else {}
            elif isinstance(child, list) and child and all(isinstance(each, dict) for each in child):
                kept |= {name: items} if (items := [p for each in child if (p := pruned(each, f"{path}."))]) else {}
            elif named(path, includes) and not named(path, excludes):
                kept[name] = child
        return kept

    return pruned(source, "")


def _highlighted(schema: Schema, source: Json, spec: Json, terms: dict[str, set[str]]) -> dict[str, list[str]]:
    """Whole values, as a cluster gives with number_of_fragments=0."""
    allow_only(spec, "highlight", "fields", "pre_tags", "post_tags", "encoder")
    before, after = listed(spec.get("pre_tags", "<em>"))[0], listed(spec.get("post_tags", "</em>"))[0]
    escape: Callable[[str], str] = html.escape if spec.get("encoder") == "html" else str
    marked: dict[str, list[str]] = {}
    for path, value in leaves(source):
        if path not in terms or not any(fnmatch.fnmatchcase(path, pattern) for pattern in spec["fields"]):
            continue
        text, done, pieces = str(value), 0, []
        for chunk in re.finditer(r"\S+", text):
            at = chunk.start()
            for word in analyzer_for(schema.language).words(chunk[0]):
                start = text.index(word.text, at)
                at = start + len(word.text)
                if word.term in terms[path]:
                    pieces += [escape(text[done:start]), before, escape(word.text), after]
                    done = at
        if pieces:
            marked.setdefault(path, []).append("".join(pieces) + escape(text[done:]))
    return marked
