"""Turns the documents and bulk actions that are given to `upsert` or `update` into writes."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import orjson

from mico_os.errors import InputError, UsageError
from mico_os.generations.bundle import Bundle
from mico_os.generations.schema import Schema
from mico_os.inputs import Layout, ReadOptions, Source, read_corpus, read_documents
from mico_os.inputs.formats.actions import ACTION, is_more_than_a_document
from mico_os.inputs.messages import shown
from mico_os.records import Document, Json, TextField, without
from mico_os.writes.shard_writer import Write


def layout_of(bundle: Bundle) -> Layout:
    schema = bundle.schema
    return Layout(
        schema.id_field,
        schema.text_fields,
        schema.field_types,
        html_fields=schema.html_fields,
        as_written=bool(schema.source_names),
        vector_field=bundle.model.vector_field,
    )


@contextlib.contextmanager
def writes_in(source: Source, read: ReadOptions | None, bundle: Bundle, merging: bool) -> Iterator[Iterable[Write]]:
    """Reads the source whole first, so that a bad document stops the call before anything is written."""
    schema, layout = bundle.schema, layout_of(bundle)._replace(changes="merge" if merging else "replace")
    names = [field.name for field in layout.text_fields]
    if read and not {TextField.parse(each).name for each in read.text_fields} <= set(names):
        raise UsageError(f"the index searches {', '.join(names)}; a write cannot choose other text fields")
    if isinstance(source, Iterator):
        source = itertools.chain(first, source) if (first := list(itertools.islice(source, 1))) else []
    if isinstance(source, list | tuple) and all(isinstance(each, dict) for each in source) and not (source and read):
        yield [_write(each, schema, merging) for each in read_documents(source, layout)]
        return
    with read_corpus(source, read and replace(read, text_fields=()), like=layout) as corpus:
        if not merging and not any(
            any(each.texts) or each.vector or is_more_than_a_document(each.source) for each in corpus
        ):
            raise InputError(
                f"no document has text in {' or '.join(names)}, and an upsert replaces whole documents; "
                "to change some fields, use update"
            )
        for document in corpus:
            if "doc" in document.source:
                _write(document, schema, merging)
        yield (_write(each, schema, merging) for each in corpus)


def _write(document: Document, schema: Schema, merging: bool) -> Write:
    source = document.source
    action: Json = source.pop(ACTION, {})
    if "kind" not in action and _is_bare_update(source, schema):
        if not merging:
            raise InputError(f"{shown(document.id)} holds only a `doc`, as a partial update does: use update for it")
        source = source["doc"]
    kind: Any = action.get("kind") or ("merge" if merging else "replace")
    if kind == "delete":
        return Write(document.id, kind)
    fallback = None if action.get("fallback") is None else _encoded(action["fallback"], schema)
    if kind == "merge" and not action.get("kind"):
        source = {key: value for key, value in source.items() if key != (schema.id_field or "id")}  # it only names it
    return Write(document.id, kind, _encoded(source, schema), action.get("routing"), fallback)


def _is_bare_update(source: Json, schema: Schema) -> bool:
    if not isinstance(source.get("doc"), dict) or not source.keys() <= {"doc", "id", schema.id_field}:
        return False
    return not any(path.startswith("doc.") for path in (*schema.field_types, *dict(schema.text_fields)))


def _encoded(source: Json, schema: Schema) -> bytes:
    mappings = (schema.definition or {}).get("mappings", {})
    if mappings.get("dynamic") == "strict" and "id" not in mappings.get("properties", {}):
        source = without(source, "id")  # it only named the document
    return orjson.dumps(source)
