"""Fields that live writes introduce. Left to itself, each index would type them by the first value that it saw."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any
from urllib.parse import quote

from mico_os.engines.fields import LOSES_DIGITS, columns_of, is_huge, kind_of_first
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.definitions import add_field, find_field, mapping_of_kind
from mico_os.engines.opensearch.faults import Fault, tolerating
from mico_os.engines.verbatim import Original, parsed
from mico_os.errors import Rejection
from mico_os.generations.catalog import Catalog
from mico_os.generations.manifest import Generation
from mico_os.generations.opensearch.bulk import BulkWriter
from mico_os.generations.protocol import Change
from mico_os.generations.schema import Schema
from mico_os.records import Json, without

_MAX_FIELDS = 1000  # an index's limit, past which the engine rejects the document


class NewFields:
    """For one generation."""

    def __init__(self, cluster: Cluster, generation: Generation, schema: Schema) -> None:
        self._cluster, self._generation, self._schema = cluster, generation, schema
        self._built = self._catalog = Catalog(schema.mappings(), {})
        self._known: set[str] = set()

    def map_new_fields(self, documents: Sequence[Original]) -> list[Rejection]:
        sources = [parsed(each.source) for each in documents]
        columns = columns_of(sources)
        new = [path for path in self._catalog.new_paths(columns) if path not in self._known]
        if self._schema.types_new_fields:
            for path in new[: max(_MAX_FIELDS - len(self._known), 0)]:
                self._map(path, columns[path])
        elif new:
            bringing = (not columns_of([source]).keys().isdisjoint(new) for source in sources)
            self._map_as_one_index([each for each, brings in zip(documents, bringing, strict=True) if brings], new)
        narrow = [path for path, values in columns.items() if any(map(is_huge, values)) and self._is_our_double(path)]
        rejected = {}
        for document, source in zip(documents, sources, strict=True) if narrow else ():
            own = columns_of([source])
            for path in narrow:
                if any(map(is_huge, own.get(path, ()))):
                    rejected[document.id] = LOSES_DIGITS.format(path)
        return list(map(Rejection._make, rejected.items()))

    def _map(self, path: str, values: Sequence[Any]) -> None:
        """One update maps a field in all shards or in none, so of two writers the first decides."""
        mappings: Json = {}
        add_field(mappings, path, mapping_of_kind(kind_of_first(values)))
        # After a refusal the engine judges each document by the mapping that it has.
        with tolerating(400, 403):
            self._cluster.call("PUT", f"/{self._generation.prefix}.*/_mapping", mappings)
        self._known.add(path)

    def _map_as_one_index(self, documents: Sequence[Original], paths: Sequence[str]) -> None:
        """The first shard types them by the user's dynamic rules, for every writer. The others get its mapping."""
        cluster, generation = self._cluster, self._generation
        bulk = BulkWriter(cluster, generation, refresh=False)
        refused = bulk.dry_run([Change(0, each.id, each.source) for each in documents])
        try:
            held = _mappings(cluster, generation)
        except Fault as fault:
            if fault.status != 403:
                raise
            # These credentials may not read mappings. The same documents give the same types, unless writers race.
            bulk.dry_run([Change(n, each.id, each.source) for n in range(1, generation.shards) for each in documents])
            self._known.update(() if refused else paths)
            return
        built = self._built.mappings.get("properties", {})
        changed = {key: each for key, each in held.get("properties", {}).items() if each != built.get(key)}
        update = {"properties": changed} | {key: held[key] for key in ["runtime"] if key in held}
        with tolerating(400):  # shards that formats 1 and 2 let differ. `status` names them
            cluster.call("PUT", f"/{generation.prefix}.*/_mapping", update)
        self._catalog = Catalog(held, {})
        self._known.update(held.get("runtime", ()))

    def _is_our_double(self, path: str) -> bool:
        """Whether we made the field a double. If the user's own mapping did, lost digits are their choice."""
        schema = self._schema
        if schema.definition and find_field(schema.definition["mappings"], path) is not None:
            return False
        if field := self._built.fields.get(path):
            return field.options.get("type") == "double"
        if not schema.types_new_fields:
            return False
        (held,) = self._cluster.call("GET", f"/{self._generation.index(0)}/_mapping/field/{quote(path, '')}").values()
        return any(each["type"] == "double" for each in held["mappings"].get(path, {}).get("mapping", {}).values())


def _mappings(cluster: Cluster, generation: Generation) -> Json:
    (held,) = cluster.call("GET", f"/{generation.index(0)}/_mapping").values()
    return dict(held["mappings"])


def add_missing_fields(cluster: Cluster, generation: Generation, mappings: Json) -> None:
    """Give the shards those fields of another index's `mappings` that they lack, so that they take its documents."""

    def missing(theirs: Json, ours: Json) -> Json:
        found = {}
        for name, child in theirs.get("properties", {}).items():
            if name not in ours.get("properties", {}):
                found[name] = child
            elif inner := missing(child, ours["properties"][name]):
                found[name] = child | {"properties": inner}
        return found

    if properties := missing(mappings, _mappings(cluster, generation)):
        with tolerating(400):  # the shards then judge each document by the mapping that they have
            cluster.call("PUT", f"/{generation.prefix}.*/_mapping", {"properties": properties})


def with_late_fields(cluster: Cluster, generation: Generation, schema: Schema) -> Schema:
    """The schema under which a copy of the generation has the fields that it has now."""
    given = Catalog(schema.mappings(), {}).fields

    def late(mappings: Json, prefix: str) -> Iterator[tuple[str, Json]]:
        for name, child in mappings.get("properties", {}).items():
            if prefix + name not in given and child.get("type") != "alias":
                yield prefix + name, without(child, "properties")
            yield from late(child, f"{prefix}{name}.")

    fields = dict(late(_mappings(cluster, generation), ""))
    if schema.types_new_fields:
        kinds = {
            path: each["type"] for path, each in fields.items() if each.get("type", "text") not in ("text", "object")
        }
        return replace(schema, field_types=kinds | dict(schema.field_types))
    definition = copy.deepcopy(schema.definition or {})
    for path, options in fields.items():
        add_field(definition["mappings"], path, options)
    return replace(schema, definition=definition)
