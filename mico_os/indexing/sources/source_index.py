"""The index that `--from-index` names: its mapping, its documents, and its answers to the application's bodies."""

import hashlib
import logging
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import orjson

from mico_os.dsl.texts import fields_of
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault, is_complete, tolerating
from mico_os.engines.opensearch.scroll import original_of, scroll
from mico_os.engines.verbatim import Original
from mico_os.errors import EngineError, InputError, NotFoundError
from mico_os.generations.catalog import Catalog, Field, is_on
from mico_os.generations.manifest import Generation
from mico_os.generations.opensearch.definition.create_index import VECTOR_TYPES
from mico_os.generations.opensearch.disk_space import stored_bytes
from mico_os.generations.schema import Schema
from mico_os.indexing.following.states import State
from mico_os.indexing.sources.field_checks import field_count_options, fields_with_other_counts, fields_with_other_terms
from mico_os.indexing.sources.older_vectors import has_older_cosine, with_effective_settings
from mico_os.indexing.sources.originals import Originals
from mico_os.indexing.sources.unstored_vectors import options_to_read
from mico_os.indexing.sources.user_mapping import definition_of, index_path
from mico_os.indexing.sources.vector_mapping import mapped_vector_field
from mico_os.inputs import Corpus, Layout, ReadOptions, read_corpus
from mico_os.inputs.logs.query_log import Hits
from mico_os.inputs.sources import Inputs
from mico_os.inputs.values import lookup
from mico_os.records import Json
from mico_os.training.relevance import ranking_body

log = logging.getLogger(__name__)

_SEARCHES_AT_ONCE = 2  # the index may be serving its application meanwhile


class SourceIndex:
    def __init__(self, cluster: Cluster, name: str) -> None:
        self._cluster, self.name, self._path = cluster, name, index_path(name)
        try:
            held = cluster.call("GET", f"/{self._path}")
        except Fault as fault:
            if fault.status == 404:
                raise NotFoundError(f"there is no index {name!r} in {cluster.place}") from None
            raise
        settings = [each["settings"]["index"] for each in held.values()]
        self.definition = with_effective_settings(definition_of(held, f"the index {name!r}"), settings[0])
        self.has_older_cosine = has_older_cosine(self.definition, settings[0])
        shared = set.intersection(*(set(each.get("aliases", ())) for each in held.values()))
        # A filter on `_index` that names one of these matches all of the copy, or for a mixed name, some of it.
        self.names = sorted({name, *shared, *(held if len(held) == 1 else ())})
        self.mixed_names = sorted(held) if len(held) > 1 else []
        pipelines = (each.get(key, "_none") for each in settings for key in ("default_pipeline", "final_pipeline"))
        self.pipelines = sorted(set(pipelines) - {"_none"})
        self.indices = sorted(held)
        self.shards = int(settings[0]["number_of_shards"])
        self.window = int(settings[0].get("max_result_window", 10_000))
        self.uuids = [each["uuid"] for each in settings]
        self.state = self.state_with(self.definition)
        self.obstacle = _obstacle(name, held)
        self._field_counts: list[Json] = []  # as `documents` found them, for each slice

    def state_with(self, definition: Json) -> str:
        """A hash that changes when the name comes to stand for another index, and with the mapping or the analysis."""
        return hashlib.sha256(orjson.dumps([self.uuids, definition], option=orjson.OPT_SORT_KEYS)).hexdigest()[:16]

    def stored_bytes(self) -> int:
        return stored_bytes(self._cluster, self._path)

    def count(self) -> int:
        return int(self._cluster.call("GET", f"/{self._path}/_count")["count"])

    def fetch_options(self) -> Json:
        """From 9.2, Elasticsearch leaves vectors out unless asked. Other engines do not know the option."""
        if unstored := self.definition.get("unstored_vectors"):
            return options_to_read(self._cluster, self._path, unstored)
        asked = {"_source": {"exclude_vectors": False}}
        with tolerating(400):
            if self._vector_fields():
                self._cluster.call("POST", f"/{self._path}/_search", asked | {"size": 0})
                return asked
        return {}

    def documents(self) -> Iterator[Original]:
        def keep_counts(page: Json) -> None:
            self._field_counts += filter(None, [page.get("aggregations")])

        self._field_counts = []
        options = self.fetch_options() | field_count_options(self._cluster, self._path, self.definition)
        return map(original_of, scroll(self._cluster, self._path, options=options, on_first_page=keep_counts))

    def unreproducible_fields(self, generation: Generation, schema: Schema, corpus: Corpus) -> list[str]:
        """Those that the source has indexed otherwise than a generation which has just loaded its `documents`."""
        names = fields_with_other_counts(self._cluster, generation, self.definition, self._field_counts)
        names |= fields_with_other_terms(self._cluster, self._path, generation, self.definition, corpus)
        # The source has not mapped what it was given under `dynamic: false`, whatever that option says now.
        ours, theirs = (Catalog(each, {}).fields for each in (schema.mappings(), self.definition["mappings"]))
        if names := names | (ours.keys() - theirs):
            log.warning(
                "%s has indexed %s in some documents otherwise than its mapping says now, as when a field is mapped "
                "late. The copy follows the mapping",
                self.name,
                ", ".join(sorted(names)[:10]),
            )
        return sorted(names)

    def _vector_fields(self) -> list[Field]:
        fields = Catalog(self.definition["mappings"], {}).fields
        return [each for each in fields.values() if each.options.get("type") in VECTOR_TYPES]

    def corpus(
        self, definition: Json, read: ReadOptions | None, like: Layout | None, bodies: Sequence[Json], kept: Originals
    ) -> Corpus:
        """Unless `like` or `read` names them, the text fields are found in the mapping and in the bodies."""
        if like is None:
            catalog = Catalog(definition["mappings"], definition["settings"])
            patterns = {name for body in bodies for name in fields_of(body)}
            named = (catalog.matching(each) if "*" in each else [catalog.fields.get(each)] for each in patterns)
            asked = {path for found in named for field in found or () if field for path in field.sources}
            mapped = {path: path in asked for path in catalog.analysed_paths()}
            vector_field = mapped_vector_field(definition, read.vector_field if read else None, bodies)
            mapped_text = mapped if mapped or vector_field or definition is self.definition else None
            like = Layout(None, (), mapped_text=mapped_text, vector_field=vector_field)
        return read_corpus(
            Inputs(self.name, [], kept.store_and_parse(self.documents())), read, like=like._replace(as_written=True)
        )

    def check_complete(self, corpus: Corpus, originals: Originals) -> None:
        """Refuse a copy that would lack documents, or their vectors."""
        if len(corpus) < originals.count and not originals.renamed:
            seen: set[str] = set()
            for key in (each.id for each in originals):
                if key in seen:
                    where = "several of its indices" if self.mixed_names else "several shards, by custom routing"
                    raise InputError(f"{self.name} has the id {key!r} in {where}; choose other ids with --id-field")
                seen.add(key)
        for field in self._vector_fields():
            if not any(lookup(each.source, path) is not None for each in corpus for path in field.sources):
                query: Json = {"exists": {"field": field.name}}
                query = {"nested": {"path": field.nested, "query": query}} if field.nested else query
                if self._cluster.call("POST", f"/{self._path}/_count", {"query": query})["count"]:
                    raise InputError(
                        f"{self.name} does not give back the vectors of {field.name}, so it cannot be copied"
                    )

    def best_hits(self, bodies: Sequence[Json]) -> list[Hits | None]:
        """For each body its best ids and their scores, as from one shard. None where the index refuses it."""
        log.info("asking %s for the hits of %s bodies", self.name, f"{len(bodies):,}")
        with ThreadPoolExecutor(_SEARCHES_AT_ONCE) as pool:
            answers = list(pool.map(self._best_hits, bodies))
        refusals = [each for each in answers if isinstance(each, Fault)]
        if refusals and len(refusals) == len(bodies):
            raise InputError(f"{self.name} refuses every body, the first because: {refusals[0]}")
        if refusals:
            log.warning("%s refuses %s of the bodies, the first because: %s", self.name, len(refusals), refusals[0])
        return [None if isinstance(each, Fault) else each for each in answers]

    def _best_hits(self, body: Json) -> Hits | Fault:
        params = {"search_type": "dfs_query_then_fetch"}
        try:
            ranking = ranking_body(body)
            ranking["size"] = min(ranking["size"], self.window)
            response = self._cluster.call("POST", f"/{self._path}/_search", ranking, params)
        except Fault as fault:
            if fault.status != 400:
                raise
            return fault
        if not is_complete(response):
            raise EngineError(f"some shards of {self.name} did not answer")
        return [(sys.intern(hit["_id"]), hit["_score"]) for hit in response["hits"]["hits"]]


def _obstacle(name: str, held: Json) -> State | None:
    """Why a copy could not answer searches in the name's place."""
    first = next(iter(held.values()))
    if len(held) > 1 or "data_stream" in first:
        return State.SEVERAL_INDICES
    if first.get("aliases", {}).get(name, {}).keys() & {"filter", "search_routing"}:
        return State.FILTERED_ALIAS
    if first["settings"]["index"].get("search", {}).get("default_pipeline", "_none") != "_none":
        return State.SEARCH_PIPELINE
    if is_on(first["settings"]["index"].get("blocks", {}).get("read")):
        return State.READ_BLOCK
    return None
