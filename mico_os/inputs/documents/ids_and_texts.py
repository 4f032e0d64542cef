"""Records to documents: the rules for ids and texts, which files and live writes share."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import filterfalse, repeat
from typing import Any

from mico_os.errors import InputError, UsageError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Records
from mico_os.inputs.documents.markup import text_of
from mico_os.inputs.documents.vectors import packed
from mico_os.inputs.field_names import find
from mico_os.inputs.formats.actions import is_more_than_a_document
from mico_os.inputs.formats.python_objects import read_objects
from mico_os.inputs.messages import listed, shown
from mico_os.inputs.options import Layout, ReadOptions
from mico_os.inputs.values import METADATA, as_id, as_text, change_at, composed, has_loose_accents, lookup
from mico_os.records import Document, Json, TextField, VectorField


def values_at(rows: list[Json], path: str) -> list[Any]:
    return [lookup(row, path) for row in rows] if "." in path else [row.get(path) for row in rows]


def texts_at(rows: list[Json], path: str) -> list[str]:
    return [value if type(value) is str else as_text(value) for value in values_at(rows, path)]


def make_documents(
    ids: list[str],
    rows: list[Json],
    text_fields: Sequence[TextField],
    html_fields: Sequence[str],
    vector_field: VectorField | None = None,
) -> list[Document]:
    columns = [map(text_of if name in html_fields else str, texts_at(rows, name)) for name, _ in text_fields]
    texts = zip(*columns, strict=True) if text_fields else repeat(("",))  # as if one field were empty
    vectors = (
        [packed(each, vector_field) for each in values_at(rows, vector_field.name)] if vector_field else repeat(b"")
    )
    # `tuple.__new__` skips Document's constructor, a Python function that would double the cost of walking a corpus.
    return list(map(tuple.__new__, repeat(Document), zip(ids, texts, rows, vectors, strict=False)))


def _id_of(row: Any, given: Any, id_field: str | None, insist: bool) -> str:
    if not isinstance(row, dict):
        raise InputError(f"a document must be an object, not {shown(row)}")
    if given is not None and not (insist and id_field):
        return as_id(given)
    value = lookup(row, id_field) if id_field else None
    if value is None and (name := find([id_field or "_id", *(() if insist else ("id", "_id"))], row)):
        value = row[name]
    if value is None:
        found = listed(key for key in row if row[key] is not None)
        raise InputError(f"the document has no {shown(id_field or 'id')}; found {found}")
    return as_id(value)


def identify(
    batch: Records, id_field: str | None, insist: bool, bad: BadRows, allow_blank: bool = False
) -> tuple[list[str], Records]:
    """The good documents, and their ids. An id in `batch.ids` wins, unless `insist` asks for `id_field`.

    In a file, an id of white space is a mistake. An engine accepts it, so a copy of an index must `allow_blank`.
    """

    def identified(key: Any, row: Any) -> tuple[str, Any]:
        is_blank = allow_blank and not insist and isinstance(key, str) and key.isspace()
        return key if is_blank else _id_of(row, key, id_field, insist), row

    if set(map(type, batch.rows)) == {dict}:
        beside = batch.ids is not None and not (insist and id_field)
        values = batch.ids if beside and batch.ids else values_at(batch.rows, id_field or "_id")
        types = set(map(type, values))
        if types == {int} or (types == {str} and all(map(str.strip, values)) and "".join(values).isprintable()):
            return list(map(str, values)), batch
    good = bad.keep_good(batch, identified)
    return good.ids or [], good


def normalize_rows(rows: list[Json], text_paths: Iterable[str]) -> None:
    """Drop the engine's own keys, and join loose accents in the text so that typed queries match it."""
    for row in filterfalse(METADATA.isdisjoint, rows):
        for key in METADATA.intersection(row):
            del row[key]
    for path in text_paths:
        if has_loose_accents("".join(texts_at(rows, path))):
            change_at(rows, path, composed)


def read_documents(documents: Iterable[Any], like: Layout) -> list[Document]:
    """Changes to an existing index, in memory. Of whole documents with the same id, the last is kept."""
    if isinstance(documents, Mapping | str | bytes) or not isinstance(documents, Iterable):
        raise UsageError(f"expected a list of documents, not a {type(documents).__name__}")
    bad = BadRows(ReadOptions(), advice="")
    found: list[Document] = []
    for batch in read_objects(documents, "the documents", bad):
        ids, batch = identify(batch, like.id_field, False, bad)
        normalize_rows(
            batch.rows, [] if batch.verbatim or like.as_written else [field.name for field in like.text_fields]
        )
        found += make_documents(ids, batch.rows, like.text_fields, like.html_fields or ())
    if like.changes == "merge" or any(is_more_than_a_document(each.source) for each in found):
        return found
    last = {each.id: each for each in found}
    return [each for each in found if each is last[each.id]]
