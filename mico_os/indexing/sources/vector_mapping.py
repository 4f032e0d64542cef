"""The vector field of a user's mapping, and a mapping for one that files bring."""

import copy
import logging
from collections.abc import Sequence

from mico_os.dsl.vectors import SPACES, searches_in
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.definitions import add_field, find_field
from mico_os.engines.opensearch.faults import Fault
from mico_os.errors import UsageError
from mico_os.generations.catalog import Catalog, Field
from mico_os.records import Json, Space, VectorField

log = logging.getLogger(__name__)

_OPENSEARCH_SPACES = {"cosine": "cosinesimil", "l2": "l2", "inner_product": "innerproduct"}
_ELASTICSEARCH_SPACES = {"cosine": "cosine", "l2": "l2_norm", "inner_product": "max_inner_product"}


def _described(field: Field, settings: Json) -> VectorField | None:
    """None for bits, for several vectors in a document, and for a space or a length that is not known."""
    options, space = field.options, None
    if options.get("type") == "knn_vector" and options.get("data_type") != "binary":
        default = options.get("space_type") or settings.get("index.knn.space_type", "l2")
        space = options.get("method", {}).get("space_type", default)
        space = default if space == "undefined" else space
    elif options.get("type") == "dense_vector" and options.get("element_type") != "bit":
        space = options.get("similarity", "cosine")
    dimensions = options.get("dimension", options.get("dims"))
    return VectorField(field.name, int(dimensions), SPACES[space]) if space in SPACES and dimensions else None


def mapped_vector_field(definition: Json, asked: str | None, bodies: Sequence[Json]) -> VectorField | None:
    """The one that was `asked` for, else the one that most bodies search, else the first."""
    catalog = Catalog(definition["mappings"], definition["settings"])
    fields = [each for each in catalog.of_kind("unsearchable") if not each.nested and each.sources == [each.name]]
    found = [each for field in fields if (each := _described(field, definition["settings"]))]
    if asked is not None:
        if asked in catalog.fields and all(each.name != asked for each in found):
            raise UsageError(f"the mapping does not make {asked!r} one vector of a known length and space")
        return next((each for each in found if each.name == asked), None)
    if len(found) < 2:
        return found[0] if found else None
    searched = [search.field for body in bodies for search in searches_in(body)]
    chosen = max(found, key=lambda each: searched.count(each.name))
    log.info("routing by the vectors in %s; --vector-field chooses another field", chosen.name)
    return chosen


def with_vector_field(cluster: Cluster, definition: Json | None, field: VectorField) -> Json:
    """A definition that maps the field, in the type that the cluster has."""
    if definition and find_field(definition["mappings"], field.name) is not None:
        return definition
    definition, is_opensearch = copy.deepcopy(definition or {"settings": {}, "mappings": {}}), _has_knn_plugin(cluster)
    add_field(definition["mappings"], field.name, _mapping(field.dimensions, field.space, is_opensearch))
    definition["settings"] |= {"index.knn": True} if is_opensearch else {}
    return definition


def _has_knn_plugin(cluster: Cluster) -> bool:
    """By whether a query of its form is parsed, which needs no index and no right to monitor."""
    try:
        cluster.call("POST", "/mico-no-such-index*/_search", {"query": {"knn": {"vector": {"vector": [1.0], "k": 1}}}})
    except Fault as fault:
        if "unknown query" in str(fault):
            raise UsageError(f"{cluster.place} has no `knn` query: it needs k-NN, or Elasticsearch 8.15") from None
        if fault.status != 400:
            raise
        return False
    return True


def _mapping(dimensions: int, space: Space, is_opensearch: bool) -> Json:
    if is_opensearch:  # Lucene's engine needs no native library, and takes filters in every release
        method = {"name": "hnsw", "engine": "lucene", "space_type": _OPENSEARCH_SPACES[space]}
        return {"type": "knn_vector", "dimension": dimensions, "method": method}
    graph = {"index": True, "index_options": {"type": "hnsw"}}  # its default quantises, which loses neighbours
    return {"type": "dense_vector", "dims": dimensions, "similarity": _ELASTICSEARCH_SPACES[space], **graph}
