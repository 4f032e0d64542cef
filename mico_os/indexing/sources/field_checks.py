"""Finds the fields that a copy cannot reproduce from `_source`.

An engine indexes a document under the mapping of the moment, and a copy indexes all of them under today's. So they
differ in a field that was mapped late, or whose analyzer, `copy_to` or `ignore_above` has changed. Missing values show
exactly, in the number of documents that have the field. Other terms show in a sample.
"""

import itertools
from collections.abc import Sequence

from mico_os.engines.fields import as_strings, columns_of
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import tolerating
from mico_os.engines.steps import Request
from mico_os.engines.verbatim import source_of
from mico_os.generations.catalog import Catalog, Field, Kind
from mico_os.generations.manifest import Generation
from mico_os.inputs import Corpus
from mico_os.records import Document, Json

_PLAIN_KINDS: tuple[Kind, ...] = ("text", "keyword", "boolean", "number", "constant")
_SAMPLED_DOCUMENTS = 12  # spread over the index, whose oldest documents come first
# Together these keep a probe well under the engine's 1,024 clauses.
_PROBED_VALUES, _PROBED_WORDS = 40, 8


def _fields(definition: Json) -> list[Field]:
    return Catalog(definition["mappings"], {}).of_kind(*_PLAIN_KINDS, "other", "unsearchable")


def _within_nesting(field: Field, query: Json) -> Json:
    return {"nested": {"path": field.nested, "query": query}} if field.nested else query


def _counting(fields: list[Field]) -> Json:
    filters = {each.name: _within_nesting(each, {"exists": {"field": each.name}}) for each in fields}
    return {"aggs": {"fields": {"filters": {"filters": filters}}}}


def field_count_options(cluster: Cluster, index: str, definition: Json) -> Json:
    """What to add to a search, to count the documents that have each field. Some types refuse `exists`."""
    leaves = _fields(definition)
    for fields in filter(None, (leaves, [each for each in leaves if each.kind in _PLAIN_KINDS])):
        with tolerating(400, 500):
            trial = {"size": 0, "query": {"ids": {"values": ["-"]}}, **_counting(fields)}
            if not cluster.call("POST", f"/{index}/_search", trial)["_shards"]["failed"]:
                return _counting(fields)
    return {}


def fields_with_other_counts(
    cluster: Cluster, generation: Generation, definition: Json, counted: Sequence[Json]
) -> set[str]:
    """`counted` has the aggregations for `field_count_options`, of each slice of the source."""
    if not counted:
        return set()
    slices = [each["fields"]["buckets"] for each in counted]
    theirs = {name: sum(each[name]["doc_count"] for each in slices) for name in slices[0]}
    body = {"size": 0, **_counting([each for each in _fields(definition) if each.name in theirs])}
    found = cluster.search_all_shards(f"{generation.prefix}.*", body, generation.shards)
    ours = found["aggregations"]["fields"]["buckets"]
    return {name for name in theirs if theirs[name] != ours[name]["doc_count"]}


def fields_with_other_terms(
    cluster: Cluster, index: str, generation: Generation, definition: Json, corpus: Corpus
) -> set[str]:
    """Searches a few documents for their own values, in the source and in the copy."""
    fields, found = [each for each in _fields(definition) if each.kind in ("text", "keyword")], set[str]()
    for document in itertools.islice(corpus, 0, None, len(corpus) // _SAMPLED_DOCUMENTS + 1):
        body = _probe(document, fields)
        body |= {"_source": {"excludes": definition["unstored_vectors"]}} if "unstored_vectors" in definition else {}
        with tolerating(400):  # its words make too many clauses
            theirs, ours = (
                cluster.send(Request("POST", f"/{each}/_search", body, verbatim=True))["hits"]["hits"]
                for each in (index, f"{generation.prefix}.*")
            )
            if theirs and ours and source_of(theirs[0]) == source_of(ours[0]):  # else it has been written since
                unequal = set(theirs[0].get("matched_queries", ())) ^ set(ours[0].get("matched_queries", ()))
                found.update(name.partition(" ")[2] for name in unequal)
    return found


def _probe(document: Document, fields: list[Field]) -> Json:
    columns = columns_of([document.source])
    values = [(each, as_strings(columns[path])[0]) for each in fields for path in each.sources if path in columns]
    clauses = []
    for number, (field, value) in enumerate(sorted(values, key=lambda pair: pair[0].kind != "text")[:_PROBED_VALUES]):
        text = " ".join(value.split(maxsplit=_PROBED_WORDS)[:_PROBED_WORDS]) if field.kind == "text" else value
        match = _within_nesting(field, {"match": {field.name: {"query": text, "operator": "and"}}})
        clauses.append({"bool": {"filter": match, "_name": f"{number} {field.name}"}})
    return {"query": {"bool": {"filter": {"ids": {"values": [document.id]}}, "should": clauses}}, "size": 1}
