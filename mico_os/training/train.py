"""From documents and a log to a model, by any method."""

import dataclasses
import logging
import math
from contextlib import ExitStack
from typing import TYPE_CHECKING

import numpy as np

from mico_os.errors import InputError, UsageError
from mico_os.inputs import Corpus, QueryLog, ReadOptions, Source, read_corpus, read_log
from mico_os.model.cost_model import usual_price
from mico_os.model.model import MAX_SHARDS, Model, document_keys_of, query_keys_of
from mico_os.records import Document
from mico_os.text.counting import Array
from mico_os.text.languages import DEFAULT_LANGUAGE, language_named
from mico_os.training.expected_load import shard_load
from mico_os.training.methods import method_named
from mico_os.training.placement.calibration import by_top, calibrate_on_hits, rank
from mico_os.training.placement.placement import Placement, fit_to_corpus
from mico_os.training.placement.router_refit import tuning_probes
from mico_os.training.relevance import Relevant
from mico_os.training.settings import Settings
from mico_os.training.training_data import TrainingData

if TYPE_CHECKING:
    from mico_os.training.vectors.sample import VectorSample

logger = logging.getLogger(__name__)

_SAMPLE_CELLS = 32_000_000  # documents x shards
_SAMPLE_DOCUMENTS, _SAMPLE_CHARACTERS = 200_000, 80_000_000
_SAMPLE_NUMBERS = 64_000_000  # documents x the length of their vectors: 256 MB, of which training holds a few copies
_SAMPLED_PROBES = 1000  # of each kind; probes are the queries that a model keeps to calibrate on
# Fewer shards would leave nodes idle. With more, a rebuild with a replica would not fit two nodes' limit on shards.
_DEFAULT_SHARDS = (16, 32, 64, 128, 256)
# A small corpus gets the root of its size over this, since a shard needs some hundreds of documents to have a topic.
_SMALL_DIVISOR = 8
_COLLAPSED_SHARE = 0.5  # warn where the documents in effect fill this share of the shards, or less


def train(
    docs: Source | Corpus,
    log: Source | QueryLog | None = None,
    *,
    shards: int | None = None,
    method: str = "auto",
    seed: int = 0,
    language: str = DEFAULT_LANGUAGE,
    read: ReadOptions | None = None,
    settings: Settings | None = None,
) -> Model:
    """Learn which documents belong together, and how to route queries to them. The same seed gives the same model."""
    check_training(shards, method, seed, language, settings)
    settings, language, fit = settings or Settings(), language_named(language).name, method_named(method)
    for name, value in dataclasses.asdict(settings).items():
        if value != getattr(Settings(), name) and name not in Settings.read_by(method):
            logger.warning("the method %s does not use --%s", method, name.replace("_", "-"))
    with ExitStack() as stack:
        corpus = docs if isinstance(docs, Corpus) else stack.enter_context(read_corpus(docs, read))
        shards = int(shards or default_shards(len(corpus)))
        if shards > len(corpus):
            raise InputError(f"{shards} shards are more than the {len(corpus):,} documents; ask for fewer shards")
        if shards > (settings.sample_size or shards):
            raise UsageError(f"a sample of {settings.sample_size} documents cannot fill {shards} shards")
        queries = None if log is None else _chosen_relations(read_log(log, read, corpus=corpus), settings)
        positions, documents = _sample(corpus, queries, shards, seed, settings)
        logger.info("fitting %s shards to %s of %s documents", shards, f"{len(documents):,}", f"{len(corpus):,}")
        vectors = _vector_sample(corpus, documents, queries, int(seed))
        data = TrainingData(
            documents,
            corpus.text_fields,
            queries,
            shards=shards,
            language=language,
            seed=int(seed),
            settings=settings,
            vectors=vectors,
        )
        stack.callback(data.counted.close)
        learned = fit(data)
        keys, held_out = document_keys_of(documents), data.held_out
        model = Model(
            method=method,
            language=language,
            id_field=corpus.id_field,
            text_fields=corpus.text_fields,
            sizes=np.bincount(learned.assignment, minlength=shards),
            topics=[],
            summary={"seed": int(seed), "fitted_documents": len(positions)},
            router=learned.router,
            document_tower=learned.document_tower,
            size_cap=learned.size_cap,
            document_keys=np.sort(keys),
            document_shards=learned.assignment[np.argsort(keys)].astype(np.int16),
            query_keys=np.unique(query_keys_of([*held_out.texts, *data.log.texts])),
            cutoffs=np.zeros(2),
            probes=_probes(data) | tuning_probes(data, learned.router),
        )
        if vectors:
            from mico_os.training.vectors.router_fit import fit_router

            logger.info("fitting the router for vectors")
            model = dataclasses.replace(model, vectors=fit_router(vectors, learned.assignment, shards))
        if len(documents) < len(corpus):
            del data, documents, vectors
            model = Placement(model, corpus).fitted_model()
        else:
            model = fit_to_corpus(model, documents, data.counted, keys, learned.assignment, is_its_sample=True)
        if queries and queries.hits:
            model = calibrate_on_hits(model, corpus, {text: queries.hits.get(text, ()) for text in held_out.texts})
    _warn_of_collapse(model)
    rows, columns = held_out.links.nonzero()
    linked = Relevant.from_links(rows, columns, len(held_out.texts))
    links = by_top(rank(model, held_out.texts, linked, model.learned_shards(keys)))
    times_asked = {text: queries.times_asked.get(text, 1) for text in queries.queries} if queries else {}
    load = shard_load(model, times_asked) if times_asked else None
    return dataclasses.replace(model, summary=model.summary | {"link_coverage": links, "load": load})


def check_training(shards: int | None, method: str, seed: int, language: str, settings: Settings | None = None) -> None:
    """Refuses wrong arguments before any document is read."""
    language_named(language)
    method_named(method)
    if shards is not None and (not isinstance(shards, int | np.integer) or not 1 <= shards <= MAX_SHARDS):
        raise UsageError(f"shards must be a whole number from 1 to {MAX_SHARDS:,}, not {shards!r}")
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise UsageError(f"the seed must be a whole number, 0 or more, not {seed!r}")
    if settings and settings.encoder is not None and method not in ("mico", "mico-q"):
        raise UsageError("BERT towers are trained by MICO; give --method mico or mico-q with --encoder")


def default_shards(documents: int) -> int:
    """The cheapest by the cost model."""
    by_topics = 2 ** max(round(math.log2(max(documents, 1) ** 0.5 / _SMALL_DIVISOR)), 0)
    return int(min(by_topics, min(_DEFAULT_SHARDS, key=lambda shards: usual_price(documents, shards))))


def _chosen_relations(log: QueryLog, settings: Settings) -> QueryLog:
    if not settings.relations:
        return log
    present = {link.relation for link in log.links}
    if missing := [relation for relation in settings.relations if relation not in present]:
        raise InputError(f"the log has no relation {missing[0]!r}; it has {', '.join(sorted(present)) or 'none'}")
    return dataclasses.replace(log, links=[link for link in log.links if link.relation in settings.relations])


def _sample(
    corpus: Corpus, log: QueryLog | None, shards: int, seed: int, settings: Settings
) -> tuple[Array, list[Document]]:
    """A uniform sample, except that logged documents have first claim on half of it."""
    logged_ids = {link.doc_id for link in log.links} if log else set()
    (logged, has_vector), characters = np.zeros((2, len(corpus)), bool), 0
    for position, document in enumerate(corpus):
        logged[position] = document.id in logged_ids
        has_vector[position] = bool(document.vector)
        characters += sum(map(len, document.texts))
    by_memory = min(_SAMPLE_DOCUMENTS, _SAMPLE_CELLS // shards, _SAMPLE_CHARACTERS * len(corpus) // max(characters, 1))
    by_memory = min(by_memory, _SAMPLE_NUMBERS // (corpus.vector_field.dimensions if corpus.vector_field else 1))
    size = settings.sample_size or max(by_memory, 4 * shards)
    turns = np.random.default_rng(seed).permutation(len(corpus))
    turns[np.flatnonzero(logged)[np.argsort(turns[logged])[: size // 2]]] = -1
    turns[np.flatnonzero(has_vector)[:1]] = -2  # however few have a vector, their router needs one
    chosen = np.zeros(len(corpus), bool)
    chosen[np.argsort(turns, kind="stable")[:size]] = True
    documents = [document._replace(source={}) for document, kept in zip(corpus, chosen, strict=True) if kept]
    return np.flatnonzero(chosen), documents


def _vector_sample(corpus: Corpus, documents: list[Document], log: QueryLog | None, seed: int) -> "VectorSample | None":
    if not corpus.vector_field:
        return None
    if not any(each.vector for each in documents):
        raise InputError(f"no document has a vector in {corpus.vector_field.name}, so there is none to train on")
    from mico_os.training.vectors.sample import VectorSample

    return VectorSample(documents, corpus.vector_field, log.vectors if log else (), seed)


def _probes(data: TrainingData) -> dict[str, list[str]]:
    return {
        "logged": data.held_out.texts,
        "sampled": data.texts_of(data.draw(_SAMPLED_PROBES, "probes")),
        "mixed": data.texts_of(data.draw(_SAMPLED_PROBES, "mixed probes", strays=0.5)),
    }


def _warn_of_collapse(model: Model) -> None:
    shares = model.sizes[model.sizes > 0] / model.sizes.sum()
    effective = float(np.exp(-(shares * np.log(shares)).sum()))
    if effective <= _COLLAPSED_SHARE * model.shards:
        logger.warning(
            "training collapsed: the documents fill about %.0f of %d shards, and the largest holds %.0f%%; %s",
            effective,
            model.shards,
            100 * shares.max(),
            "raise --beta, or use --method auto" if model.method.startswith("mico") else "--method auto holds a cap",
        )
