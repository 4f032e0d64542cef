"""`mico_os.index`: from documents to a live generation."""

import contextlib
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any

from mico_os.engines.auth import Auth
from mico_os.engines.fields import HUGE_DIGITS, columns_of, is_huge, leaves
from mico_os.errors import InputError, UsageError
from mico_os.generations import lifecycle
from mico_os.generations.catalog import Catalog
from mico_os.generations.connect import Folder, connect
from mico_os.generations.opensearch.disk_space import stored_bytes
from mico_os.generations.protocol import Engine
from mico_os.generations.schema import Schema
from mico_os.indexing.build import build
from mico_os.indexing.replaced_writes import warn_of_replaced_writes
from mico_os.indexing.replicas.plan import check_replica_range
from mico_os.indexing.sources.build_inputs import BuildInputs, check_log_arguments, open_build_inputs
from mico_os.indexing.sources.user_mapping import index_path
from mico_os.indexing.status import Status, read_status
from mico_os.inputs import Corpus, ReadOptions, Source
from mico_os.inputs.values import lookup
from mico_os.model.model import Model
from mico_os.records import Json
from mico_os.training.settings import Settings
from mico_os.training.train import train
from mico_os.writes.writer import rejected_error

_DOCUMENTS_FOR_STEMS = 5000
_CHARACTERS_FOR_STEMS = 500
_DOCUMENTS_FOR_TWINS = 200


def index(
    name: str,
    docs: Source | None = None,
    *,
    log: Source | None = None,
    model: Model | Folder | None = None,
    shards: int | None = None,
    method: str | None = None,
    seed: int | None = None,
    language: str | None = None,
    settings: Settings | None = None,
    read: ReadOptions | None = None,
    from_index: str | None = None,
    bodies: Source | None = None,
    log_indices: Sequence[str] = (),
    mapping: Folder | Mapping[str, Any] | None = None,
    replicas: int | None = None,
    max_replicas: int | None = None,
    url: str | None = None,
    engine: Any = None,
    data_dir: Folder | None = None,
    auth: Auth | None = None,
) -> Status:
    """Build a new generation of `name` and make it live. Without `model`, train one first.

    `bodies` are the application's real search bodies, to train on and to calibrate `coverage` on. With
    `max_replicas`, hot shards get up to that many replicas. It warns if it replaces live writes: `retrain` keeps them.

    Raises RejectedError, after going live, if the engine rejected some documents. After any other error the
    generation that was live still is.
    """
    given = {"log": log, "shards": shards, "method": method, "seed": seed, "language": language, "settings": settings}
    training: Json = {key: value for key, value in given.items() if value is not None}
    check_replica_range(replicas, max_replicas)
    if isinstance(model, str | os.PathLike):
        model = Model.load(model)
    if model is not None:
        _check_nothing_to_train(model, training | ({"log": log_indices} if log_indices else {}))

    with contextlib.ExitStack() as stack:
        target = stack.enter_context(contextlib.closing(connect(name, url, engine, data_dir, auth)))
        cluster = getattr(target, "cluster", None)
        check_log_arguments(log, log_indices, cluster)
        mark = lifecycle.take_mark(target)
        warn_of_replaced_writes(target, from_index)
        size = stored_bytes(cluster, index_path(from_index)) if cluster and from_index else 0
        if (planned := model.shards if model else shards or 0) or size:
            lifecycle.check_room_early(target, planned, replicas, size)

        inputs = stack.enter_context(open_build_inputs(cluster, docs, from_index, bodies, read, model, mapping))
        corpus = inputs.corpus
        if not corpus.vector_field:
            _check_text(corpus, inputs.definition)
        inputs = inputs.with_vectors_mapped()
        inputs.warn_of_what_is_not_followed(language)
        if model is None:
            training["log"] = inputs.log(log, log_indices, read)
            training.setdefault("language", inputs.language())
            model = train(corpus, read=read, **training)

        schema = _schema(target, inputs, model, replicas)
        bodies_to_calibrate = inputs.held_out_bodies()
        rejected = build(
            target,
            corpus,
            model,
            schema,
            mark,
            bodies_to_calibrate,
            inputs.originals,
            source=inputs.source,
            max_replicas=max_replicas,
        )
        if rejected:
            raise rejected_error(rejected, f"the other {len(corpus) - len(rejected):,} are live")
        return read_status(target, lifecycle.read_manifest(target))


def _check_nothing_to_train(model: Model, training: Json) -> None:
    for key, value in training.items():
        if key not in ("shards", "method", "language") or getattr(model, key) != value:
            raise UsageError(f"a ready model is already trained: leave out {key}, or leave out the model")


def _check_text(corpus: Corpus, definition: Json | None) -> None:
    names = [field.name for field in corpus.text_fields]
    if not any(text.strip() for document in corpus for text in document.texts):
        raise InputError(f"no document has text in {' or '.join(names)}; name the fields to search with --text-field")
    catalog = Catalog(definition["mappings"], definition["settings"]) if definition else None
    if catalog and all(name in catalog.fields and not catalog.analysed_form(name) for name in names):
        raise InputError(
            f"the mapping does not analyse {' or '.join(names)}, so no word would be found; name a text field with "
            "--text-field"
        )


def _twin_paths(corpus: Corpus) -> list[str]:
    """The other paths that hold a text field's very text, as applications do to analyse it in several ways."""
    columns = columns_of(document.source for document in itertools.islice(corpus, _DOCUMENTS_FOR_TWINS))
    texts = [columns.pop(field.name, None) for field in corpus.text_fields]
    return [path for path, values in columns.items() if values in texts]


def stem_overrides(target: Engine, corpus: Corpus, language: str) -> dict[str, str]:
    sample = itertools.islice(corpus, _DOCUMENTS_FOR_STEMS)
    return target.stem_overrides(language, (text[:_CHARACTERS_FOR_STEMS] for each in sample for text in each.texts))


def _schema(target: Engine, inputs: BuildInputs, model: Model, replicas: int | None) -> Schema:
    corpus, definition, source = inputs.corpus, inputs.definition, inputs.source
    overrides = stem_overrides(target, corpus, model.language) if definition is None or inputs.own_text_fields else {}
    return Schema(
        model.language,
        corpus.id_field,
        corpus.text_fields,
        _field_types(corpus),
        sorted(corpus.lenient_fields),
        replicas,
        definition,
        overrides,
        source.names if source else (),
        source.mixed_names if source else (),
        _twin_paths(corpus),
        own_text_fields=inputs.own_text_fields,
        copied=inputs.copied,
        html_fields=corpus.html_fields,
    )


def _field_types(corpus: Corpus) -> dict[str, str]:
    """Whole numbers become doubles where that loses nothing: a `long` would cut a later 9.99 to 9 without a word."""
    small = {path for path, kind in corpus.field_types.items() if kind == "long"}
    for document in corpus.with_digits(HUGE_DIGITS) if small else ():
        for path in list(small):
            value = lookup(document.source, path)
            numbers = [value] if type(value) is int else [each for _, each in leaves(value) if type(each) is int]
            if any(map(is_huge, numbers)):
                small.remove(path)
    return corpus.field_types | dict.fromkeys(small, "double")
