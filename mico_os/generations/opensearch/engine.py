"""The engine protocol on OpenSearch and Elasticsearch: one index a shard."""

import logging
import random
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault, tolerating
from mico_os.engines.opensearch.scroll import original_of, refresh, scroll
from mico_os.engines.steps import Request, Steps, T, drive
from mico_os.engines.verbatim import Original
from mico_os.errors import Rejection
from mico_os.generations.catalog import Catalog, Field
from mico_os.generations.manifest import Generation, Manifest, shard_of
from mico_os.generations.opensearch import documents as single_documents
from mico_os.generations.opensearch import health
from mico_os.generations.opensearch.aliases import write_alias
from mico_os.generations.opensearch.bulk import BulkWriter
from mico_os.generations.opensearch.definition.cluster_templates import check_unchanged
from mico_os.generations.opensearch.definition.create_index import create_index
from mico_os.generations.opensearch.definition.new_fields import NewFields, add_missing_fields, with_late_fields
from mico_os.generations.opensearch.definition.shard_definition import (
    TERMS_FILTERS,
    TERMS_TOKENIZER,
    length_settings,
    shard_definition,
)
from mico_os.generations.opensearch.definition.shard_fields import read_catalog, with_dynamic_fields
from mico_os.generations.opensearch.definition.shard_limit import check_shard_limit
from mico_os.generations.opensearch.disk_space import check_disk_space
from mico_os.generations.opensearch.merging import expunge_deletes, merge_shards, merging_early
from mico_os.generations.opensearch.release_probes import read_traits, stem_overrides
from mico_os.generations.opensearch.shard_search import search_shards
from mico_os.generations.opensearch.store import ClusterStore
from mico_os.generations.opensearch.term_vectors import ShardTermReader, terms_of_documents
from mico_os.generations.protocol import (
    Applied,
    Change,
    LengthRatios,
    LiveShards,
    Search,
    ShardDocuments,
    ShardsResponse,
    StoredDocument,
    TermReader,
    Traits,
)
from mico_os.generations.schema import Schema
from mico_os.records import Json

log = logging.getLogger(__name__)

_NAMES_PER_REQUEST = 50
_CHANGES_AT_ONCE = 16
_SHARDS_TO_ANALYZE = 3


class OpenSearchEngine:
    scores_corpus_wide = False

    def __init__(self, name: str, cluster: Cluster) -> None:
        self.name = name
        self.cluster = cluster
        self.place = cluster.place
        self.store = ClusterStore(name, cluster)
        self._new_fields: dict[str, NewFields] = {}
        self._warned_of_analysis = False

    def check_room(self, shards: int, replicas: int | None, size: int) -> None:
        check_shard_limit(self.cluster, self.name, self.store.read() is not None, shards, replicas)
        check_disk_space(self.cluster, size, replicas)

    def stem_overrides(self, language: str, texts: Iterable[str]) -> dict[str, str]:
        return stem_overrides(self.cluster, language, texts)

    def resolve_schema(self, generation: Generation, schema: Schema, documents: Iterable[Json]) -> Schema:
        probe = {"tokenizer": TERMS_TOKENIZER, "filter": list(TERMS_FILTERS.values()), "text": "probe"}
        schema = replace(schema, has_terms_analyzer=False)
        with tolerating(400, 403):
            self.cluster.call("POST", f"/{self.store.index}/_analyze", probe)
            schema = replace(schema, has_terms_analyzer=True)
        return with_dynamic_fields(self.cluster, generation, schema, documents)

    def create(self, generation: Generation, schema: Schema, expected: LengthRatios) -> None:
        definition, lengths = shard_definition(schema), length_settings(schema, expected, {})

        def settings_of(shard: int) -> Json:
            return {**definition["settings"], "index.refresh_interval": "-1", **lengths.get(shard, {})}

        def create_one(shard: int) -> None:
            alias = write_alias(generation, shard)
            create_index(self.cluster, generation.index(shard), alias, settings_of(shard), definition["mappings"])

        create_one(0)  # alone, so that a faulty mapping fails once
        check_unchanged(self.cluster, generation.index(0), settings_of(0), definition["mappings"])
        _in_parallel(create_one, range(1, generation.shards))

    def load(self, generation: Generation, schema: Schema, documents: ShardDocuments) -> list[Rejection]:
        with merging_early(self.cluster, generation) as merge:
            rejected = BulkWriter(self.cluster, generation, refresh=False).load(documents, merge)
        self.cluster.call("PUT", f"/{generation.prefix}.*/_settings", {"index.refresh_interval": None})
        self.refresh(generation)
        merge_shards(self.cluster, generation)
        health.wait_for_replicas(self.cluster, generation)
        return rejected

    def catalog(self, generation: Generation, schema: Schema) -> Catalog:
        return read_catalog(self.cluster, generation, schema)

    def term_reader(
        self, generation: Generation, schema: Schema, catalog: Catalog, live: LiveShards | None
    ) -> TermReader:
        return ShardTermReader(self.cluster, generation, catalog, live).read

    def expunge_deletes(self, generation: Generation, patience: float) -> bool:
        return expunge_deletes(self.cluster, generation, patience)

    def correct_lengths(
        self,
        generation: Generation,
        schema: Schema,
        expected: LengthRatios,
        found: LengthRatios,
        documents: ShardDocuments,
    ) -> None:
        """A similarity can change only while its index is closed. Where that is forbidden, shards are made anew."""
        lengths = length_settings(schema, found, expected)
        if not lengths:
            return
        try:
            self._for_all_shards(generation, "POST", "/_close", {"wait_for_active_shards": "0"})
        except Fault as fault:
            if fault.passing or fault.status not in (400, 401, 403, 500):
                raise
            log.warning("loading the shards a second time, since they could not be closed to tune them: %s", fault)
            self.remove(generation)
            self.create(generation, schema, found)
            self.load(generation, schema, documents)
            return
        _in_parallel(lambda n: self.cluster.call("PUT", f"/{generation.index(n)}/_settings", lengths[n]), lengths)
        self._for_all_shards(generation, "POST", "/_open", {})

    def terms_of(
        self, generation: Generation, schema: Schema, fields: Sequence[Field], sources: Sequence[Json]
    ) -> Sequence[Mapping[str, Iterable[str]] | None]:
        return terms_of_documents(self.cluster, generation.index(random.randrange(generation.shards)), fields, sources)

    def analyze(self, generation: Generation, request: Json) -> Steps[list[Json] | None]:
        """Any shard can answer, so the work is spread, and one that is closed or lost is passed over."""
        for shard in random.sample(range(generation.shards), min(_SHARDS_TO_ANALYZE, generation.shards)):
            try:
                answer = yield Request("POST", f"/{generation.index(shard)}/_analyze", request)
            except Fault as fault:
                if fault.kind in ("connection", "timeout"):
                    raise
                if fault.status == 403 and not self._warned_of_analysis:
                    self._warned_of_analysis = True
                    log.warning("scores are approximate, since these credentials lack indices:admin/analyze: %s", fault)
                if fault.status in (400, 403) and fault.kind != "index_closed_exception":
                    break
            else:
                return list(answer["tokens"])
        return None

    def _search_all(self, generation: Generation, body: Json) -> Json:
        return self.cluster.search_all_shards(f"{generation.prefix}.*", body, generation.shards)

    def counts(self, generation: Generation) -> list[int]:
        # A bucket's own `doc_count` would add up the documents' `_doc_count` fields.
        documents = {"documents": {"value_count": {"field": "_seq_no"}}}
        by_shard = {"terms": {"field": "_index", "size": generation.shards}, "aggs": documents}
        body = {"size": 0, "aggs": {"shards": by_shard}}
        buckets = self._search_all(generation, body)["aggregations"]["shards"]["buckets"]
        counts = {bucket["key"]: bucket["documents"]["value"] for bucket in buckets}
        return [counts.get(index, 0) for index in generation.indices]

    def _for_all_shards(self, generation: Generation, method: str, action: str, params: Mapping[str, str]) -> None:
        """By name, since a cluster may refuse a wildcard that closes or deletes."""
        names = generation.indices
        for start in range(0, len(names), _NAMES_PER_REQUEST):
            with tolerating(404):  # another process is removing them too
                self.cluster.call(
                    method, "/" + ",".join(names[start : start + _NAMES_PER_REQUEST]) + action, None, params
                )

    def remove(self, generation: Generation) -> None:
        self._for_all_shards(generation, "DELETE", "", {"ignore_unavailable": "true"})

    def get(self, generation: Generation, places: Sequence[tuple[str, int]]) -> list[StoredDocument]:
        return single_documents.get(self.cluster, generation, places)

    def locate(
        self, generation: Generation, ids: Sequence[str], sources: bool = False, partial: bool = False
    ) -> list[StoredDocument]:
        return single_documents.locate(self.cluster, generation, ids, sources, partial)

    def refresh(self, generation: Generation) -> None:
        refresh(self.cluster, f"{generation.prefix}.*")

    def newest_version(self, generation: Generation, built_sizes: Sequence[int]) -> int:
        return single_documents.newest_version(self.cluster, generation, built_sizes)

    def with_late_fields(self, generation: Generation, schema: Schema) -> Schema:
        return with_late_fields(self.cluster, generation, schema)

    def map_new_fields(self, generation: Generation, schema: Schema, documents: Sequence[Original]) -> list[Rejection]:
        if (fields := self._new_fields.get(generation.id)) is None:
            fields = NewFields(self.cluster, generation, schema)
            self._new_fields = {generation.id: fields}
        return fields.map_new_fields(documents)

    def apply(self, generation: Generation, changes: Sequence[Change]) -> Applied:
        return BulkWriter(self.cluster, generation, refresh=True).write(changes)

    def scan(self, generation: Generation) -> Iterator[tuple[int, Original]]:
        hits = scroll(self.cluster, f"{generation.prefix}.*", generation.shards)
        return ((shard_of(hit["_index"]), original_of(hit)) for hit in hits)

    def scan_ids(self, generation: Generation) -> Iterator[str]:
        hits = scroll(self.cluster, f"{generation.prefix}.*", generation.shards, {"_source": False})
        return (hit["_id"] for hit in hits)

    def add_fields(self, generation: Generation, mappings: Json) -> None:
        add_missing_fields(self.cluster, generation, mappings)

    def restore_aliases(self, manifest: Manifest) -> None:
        health.restore_aliases(self.cluster, self.name, self.store.index, manifest)

    def health_problems(self, manifest: Manifest) -> list[str]:
        return health.health_problems(self.cluster, self.name, self.store.index, manifest)

    def traits(self) -> Traits:
        return read_traits(self.cluster, self.store.index)

    def search(self, generation: Generation, schema: Schema, searches: Sequence[Search]) -> Steps[list[ShardsResponse]]:
        return search_shards(generation, searches)

    def run(self, steps: Steps[T]) -> T:
        return self.cluster.run(steps)

    def run_on_primaries(self, steps: Steps[T]) -> T:
        cluster = self.cluster
        return drive(
            steps, lambda each: (cluster.on_primaries if each.path.endswith("/_search") else cluster.send)(each)
        )

    def close(self) -> None:
        self.cluster.close()


def _in_parallel(work: Callable[[int], object], shards: Iterable[int]) -> None:
    """A cluster joins the changes that wait together into one update of its state.

    They go in waves, since a busy node starts its newest indices first, and a steady stream would starve the oldest.
    """
    waiting = list(shards)
    with ThreadPoolExecutor(_CHANGES_AT_ONCE) as pool:
        for start in range(0, len(waiting), _CHANGES_AT_ONCE):
            list(pool.map(work, waiting[start : start + _CHANGES_AT_ONCE]))
