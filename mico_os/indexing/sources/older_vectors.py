"""An engine takes some vector settings from the release that created an index. A copy is new, and would get others."""

import copy

from mico_os.generations.catalog import Catalog, Field, is_on
from mico_os.records import Json

_OPENSEARCH_BIT = 1 << 27  # set in its version ids, which Elasticsearch's lack
_SMALLER_EF_SEARCH, _OLD_EF_SEARCH = (2, 12), 512
_HALVED_COSINE = (2, 19)


def _is_before(settings: Json, release: tuple[int, int]) -> bool:
    """Whether OpenSearch created the index before that release, or took it over from Elasticsearch."""
    created = int(settings.get("version", {}).get("created", 2 * _OPENSEARCH_BIT))
    return divmod((created - _OPENSEARCH_BIT) // 10_000, 100) < release


def _fields_of_type(definition: Json, kind: str) -> list[Field]:
    return [each for each in Catalog(definition["mappings"], {}).fields.values() if each.options.get("type") == kind]


def with_effective_settings(definition: Json, settings: Json) -> Json:
    """A source's definition, with the defaults of its time spelled out. `settings` are all that the source has."""
    definition = copy.deepcopy(definition)
    if is_on(definition["settings"].get("index.knn")) and _is_before(settings, _SMALLER_EF_SEARCH):
        definition["settings"].setdefault("index.knn.algo_param.ef_search", str(_OLD_EF_SEARCH))
    # Elasticsearch has shown a graph's options ever since its default began to quantise.
    for field in _fields_of_type(definition, "dense_vector"):
        if is_on(field.options.get("index")) and "dims" in field.options:
            field.options.setdefault("index_options", {"type": "hnsw"})
    return definition


def has_older_cosine(definition: Json, settings: Json) -> bool:
    """Whether scripts and the native engines score a cosine by a formula that no new index can be given."""
    return _is_before(settings, _HALVED_COSINE) and bool(_fields_of_type(definition, "knn_vector"))
