"""What the engine makes of a mapping: the fields that it adds by itself, and the analyzers that it chooses."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import replace

import orjson

from mico_os.engines.fields import columns_of
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.definitions import find_field
from mico_os.engines.opensearch.faults import Fault, tolerating
from mico_os.errors import EngineError
from mico_os.generations.catalog import Catalog
from mico_os.generations.manifest import Generation
from mico_os.generations.opensearch.aliases import write_alias
from mico_os.generations.opensearch.bulk import BulkWriter
from mico_os.generations.opensearch.definition.cluster_templates import check_unchanged
from mico_os.generations.opensearch.definition.create_index import create_index
from mico_os.generations.opensearch.definition.shard_definition import shard_definition
from mico_os.generations.protocol import Change
from mico_os.generations.schema import Schema
from mico_os.records import Json


def with_dynamic_fields(cluster: Cluster, generation: Generation, schema: Schema, documents: Iterable[Json]) -> Schema:
    """Write out the fields that the user's dynamic rules add, as one index would type them.

    Left to itself, each shard would type a field by the first value that it happens to see. So the first document with
    each such field goes into a trial index, and all shards get that index's mapping.
    """
    if schema.definition is None:
        return schema
    given = Catalog(schema.mappings(with_text_fields=False), schema.settings)
    # Without templates, a text field that the mapping leaves out is ours to map.
    templated = [each.name for each in schema.text_fields if "dynamic_templates" in given.mappings]
    waiting = set(given.new_paths([*schema.field_types, *templated]))
    if not waiting:
        return schema
    firsts: list[Change] = []
    for source in documents:
        if waiting.intersection(paths := columns_of([source])):
            firsts.append(Change(0, str(len(firsts)), orjson.dumps(source)))
            if not (waiting := waiting.difference(paths)):
                break
    index = generation.index(0)  # under this name a trial that dies is cleaned up with its generation
    mappings = given.mappings if templated else schema.mappings()
    settings = shard_definition(schema)["settings"]
    create_index(cluster, index, write_alias(generation, 0), settings, mappings)
    check_unchanged(cluster, index, settings, mappings)
    BulkWriter(cluster, generation, refresh=False).write(firsts)
    mappings = cluster.call("GET", f"/{index}/_mapping")[index]["mappings"]
    with tolerating(404):
        cluster.call("DELETE", f"/{index}")
    learned = Catalog(copy.deepcopy(mappings), schema.settings)
    for name in given.new_paths(templated):
        if not learned.analysed_form(name) and (mapping := find_field(mappings, name)) is not None:
            mapping.clear()  # a template made a keyword of a field that is to be searched
            mapping["type"] = "text"
    return replace(schema, definition={**schema.definition, "mappings": mappings})


def read_catalog(cluster: Cluster, generation: Generation, schema: Schema) -> Catalog:
    """The fields as the indices really have them, since a cluster's templates can add to what they were given."""
    given, index = Catalog(schema.mappings(), schema.settings), generation.index(0)
    held = cluster.call("GET", f"/{generation.prefix}.*/_mapping")
    if index not in held:
        raise EngineError(f"{index} was deleted during the build")
    irregular: set[str] = set()
    for each in held.values():
        added = Catalog(each["mappings"], {}).fields
        irregular.update(name for name in added if name not in given.fields and added[name].kind != "object")
    mappings = held[index]["mappings"]
    texts = [field for field in Catalog(mappings, {}).of_kind("text") if field.name in given.fields]
    for field in texts:
        field.options["similarity"] = given.fields[field.name].options.get("similarity")  # as before its correction
    own = cluster.call("GET", f"/{index}/_settings", None, {"flat_settings": "true"})[index]["settings"]
    settings = schema.settings | {key: own[key] for key in own if key.startswith(("index.analysis.", "index.query"))}
    names = [field.name for field in texts]
    return Catalog(
        mappings, settings, _analyzers(cluster, index, names), sorted(irregular), _combines(cluster, index, names)
    )


def _analyzers(cluster: Cluster, index: str, names: Sequence[str]) -> dict[str, list[str]]:
    """Which analyzer a field falls back on differs between releases, so the engine is asked."""
    described = cluster.call("GET", f"/{index}/_mapping/field/*", None, {"include_defaults": "true"})[index]["mappings"]
    analyzers = {}
    for name in described.keys() & names:
        for options in described[name]["mapping"].values():
            indexing = options.get("analyzer", "default")
            searching = options.get("search_analyzer", indexing)
            analyzers[name] = [indexing, searching, options.get("search_quote_analyzer", searching)]
    return analyzers


def _combines(cluster: Cluster, index: str, names: Sequence[str]) -> bool:
    """Elasticsearch refuses `combined_fields` on a field with a similarity of its own, which ours have."""
    body = {"query": {"combined_fields": {"query": "probe", "fields": names[:1]}}, "size": 0}
    try:
        cluster.call("POST", f"/{index}/_search", body)
    except Fault as fault:
        if fault.status != 400:
            raise
        return "similarit" not in str(fault)
    return True
