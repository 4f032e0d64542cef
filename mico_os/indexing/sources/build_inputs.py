"""Opens the inputs of `index`, `train` and `evaluate`: documents, a log and bodies, from files or the cluster."""

import contextlib
import dataclasses
import logging
import secrets
import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from mico_os.dsl.texts import text_of
from mico_os.dsl.vectors import searches_in
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.scroll import scroll
from mico_os.engines.verbatim import parsed, source_of
from mico_os.errors import UsageError
from mico_os.generations.connect import Folder
from mico_os.indexing.sources.originals import Originals
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.indexing.sources.user_mapping import definition_of_file, index_path, routing_language, unmapped_text
from mico_os.indexing.sources.vector_mapping import mapped_vector_field, with_vector_field
from mico_os.inputs import Corpus, QueryLog, ReadOptions, Source, read_corpus, read_log
from mico_os.inputs.logs.bodies import read_bodies
from mico_os.inputs.sources import Inputs
from mico_os.model.model import Model
from mico_os.records import MAX_QUERY_CHARACTERS, Json
from mico_os.search.query import make_query
from mico_os.text.languages import DEFAULT_LANGUAGE

log = logging.getLogger(__name__)

# A cutoff from 300 queries is good to about a point of coverage, and from 1,500 to half a point. Calibration has first
# claim on the bodies, since training can make do with sampled queries.
_MIN_HELD_OUT, _MAX_HELD_OUT = 300, 1500
_KEPT_VECTOR_BODIES = 500  # for a later build to train on. Each is some kilobytes


class BuildInputs(NamedTuple):
    corpus: Corpus
    bodies: list[Json]
    definition: Json | None  # the user's own settings and mappings
    source: SourceIndex | None
    cluster: Cluster | None
    originals: Originals | None  # of the source's documents

    @property
    def own_text_fields(self) -> list[str]:
        """The text fields that the user's mapping leaves to our own analyzer."""
        is_partial = self.definition and not (self.source and self.definition is self.source.definition)
        return unmapped_text(self.definition, self.corpus.text_fields) if self.definition and is_partial else []

    @property
    def copied(self) -> Json | None:
        """`Schema.copied`. None unless the copy has its source's own mapping and ids, which a proxy needs."""
        if (
            not (self.source and self.originals)
            or self.originals.renamed
            or self.definition is not self.source.definition
        ):
            return None
        identity = {"id": secrets.token_hex(6), "state": self.source.state, "definition": self.source.definition}
        return identity | {"documents": len(self.corpus), "has_older_cosine": self.source.has_older_cosine}

    def with_vectors_mapped(self) -> "BuildInputs":
        if not (self.cluster and (field := self.corpus.vector_field)):
            return self
        return self._replace(definition=with_vector_field(self.cluster, self.definition, field))

    def language(self) -> str:
        if self.definition is None:
            return DEFAULT_LANGUAGE
        found = routing_language(self.definition, self.corpus.text_fields)
        return DEFAULT_LANGUAGE if found == "none" and self.own_text_fields else found

    def warn_of_what_is_not_followed(self, language: str | None) -> None:
        """`language` is the one that the user asked for."""
        if pipelines := self.source.pipelines if self.source else []:
            log.warning(
                "the ingest pipeline %s is not carried over: the copy has what it made, but later writes skip it",
                ", ".join(pipelines),
            )
        theirs = None if self.own_text_fields or language in (None, "none") else self.definition
        if theirs and routing_language(theirs, self.corpus.text_fields) == "none":
            log.warning("the mapping's analyzers do not seem to stem, and the language only steers the router")

    def held_out_bodies(self) -> list[Json]:
        """The bodies to calibrate on. They are chosen by a hash of their text, so `train` and `index` agree."""
        ranked = sorted(self.bodies, key=lambda body: zlib.crc32(text_of(body).casefold().encode(errors="replace")))
        of_text, of_vectors = list[Json](), list[Json]()
        for body in ranked:
            (of_vectors if searches_in(body) and not text_of(body) else of_text).append(body)
        return of_text[: min(max(len(of_text) // 2, _MIN_HELD_OUT), _MAX_HELD_OUT)] + of_vectors[:_KEPT_VECTOR_BODIES]

    def log(self, given: Source | None, log_indices: Sequence[str], read: ReadOptions | None) -> QueryLog | None:
        """The user's log, with the texts of the bodies as further queries, and the source's hits as their truth."""
        if log_indices:
            assert self.cluster
            rows = (parsed(source_of(hit)) for each in log_indices for hit in scroll(self.cluster, index_path(each)))
            given = Inputs(" and ".join(log_indices), [], rows)
        found = None if given is None else read_log(given, read, corpus=self.corpus)
        if not self.bodies:
            return found
        by_text = {text: body for body in self.bodies[::-1] if 0 < len(text := text_of(body)) <= MAX_QUERY_CHARACTERS}
        ranked = {text: body for text, body in by_text.items() if _is_ranked(body)} if self.source else {}
        answers = self.source.best_hits(list(ranked.values())) if self.source and ranked else []
        found, field = found or QueryLog([], [], 0, 0), self.corpus.vector_field
        searches = (each for body in self.bodies for each in searches_in(body)) if field else ()
        vectors = [each.vector for each in searches if field and each.field == field.name]
        has_texts = bool(found.queries or by_text)
        return dataclasses.replace(
            found,
            queries=list(dict.fromkeys([*found.queries, *reversed(by_text)])),
            hits={text: hits for text, hits in zip(ranked, answers, strict=True) if hits is not None},
            held_out=frozenset(map(text_of, self.held_out_bodies())),
            vectors=vectors,
            ranked_by="both" if has_texts == bool(vectors) else "text" if has_texts else "vectors",
        )


def check_log_arguments(given: Source | None, log_indices: Sequence[str], cluster: Cluster | None) -> None:
    if given is not None and log_indices:
        raise UsageError("give the log either as files or as indices, not both")
    if log_indices and cluster is None:
        raise UsageError("reading a log from an index needs a cluster: give --url")


def _is_ranked(body: Json) -> bool:
    try:
        return not (make_query(None, body=body).ranks_every_match or searches_in(body))
    except UsageError:
        return False


@contextlib.contextmanager
def open_build_inputs(
    cluster: Cluster | None,
    docs: Source | None,
    from_index: str | None,
    bodies: Source | None,
    read: ReadOptions | None,
    model: Model | None = None,
    mapping: Folder | Mapping[str, Any] | None = None,
) -> Iterator[BuildInputs]:
    """With `model`, the documents are read by its fields."""
    if (docs is None) == (from_index is None):
        raise UsageError("give either documents (--docs) or an index to read them from (--from-index)")
    if cluster is None and (mapping or from_index is not None):
        raise UsageError("reading from an index, and a mapping of your own, need a cluster: give --url")
    own_bodies = [] if bodies is None else read_bodies(bodies, read)
    source = SourceIndex(cluster, from_index) if cluster and from_index is not None else None
    definition = definition_of_file(mapping) if mapping else source.definition if source else None
    like = model.layout if model else None
    with contextlib.ExitStack() as stack:
        originals = None
        if source and definition:
            originals = stack.enter_context(contextlib.closing(Originals(renamed=bool(read and read.id_field))))
            corpus = stack.enter_context(source.corpus(definition, read, like, own_bodies, originals))
            source.check_complete(corpus, originals)
        else:
            if (
                definition
                and not model
                and (field := mapped_vector_field(definition, read.vector_field if read else None, own_bodies))
            ):
                read = dataclasses.replace(read or ReadOptions(), _mapped_vectors=field)
            corpus = read_corpus([] if docs is None else docs, read, like=like)
            if corpus is not docs:
                stack.enter_context(corpus)
        yield BuildInputs(corpus, own_bodies, definition, source, cluster, originals)
