"""Chooses the field that identifies documents and the fields to search."""

import logging
import re
from collections.abc import Mapping

from mico_os.errors import InputError
from mico_os.inputs import field_names
from mico_os.inputs.batches import Records
from mico_os.inputs.cells import kind_of
from mico_os.inputs.documents.ids_and_texts import values_at
from mico_os.inputs.documents.json_fields import Field, FieldSurvey
from mico_os.inputs.field_names import find, fold, missing, words
from mico_os.inputs.messages import listed, shown
from mico_os.inputs.options import Layout, ReadOptions
from mico_os.records import Json, TextField

logger = logging.getLogger(__name__)

_ENDS_IN_ID = re.compile(r"[\s_.-](?i:id)$|[a-z]I[dD]$")
_USUAL_TEXT = {fold(name): rank for rank, name in enumerate(field_names.TEXT)}
_LANGUAGES = "ar|bg|cs|da|de|el|en|es|et|fa|fi|fr|he|hi|hr|hu|it|ja|ko|lt|lv|nb|nl|pl|pt|ro|ru|sk|sl|sv|th|tr|uk|vi|zh"
# What may follow the words of a usual name: a form, a type of Solr's, or a language with its country.
_VARIANT = re.compile(rf"( (html|rendered|plain|text|txt|t))?( ({_LANGUAGES})( [a-z]{{2}})?)?$")
_UNSPACED = "\u0e00"  # from here on lie the scripts without spaces, such as Thai and Chinese
_PROSE_WORDS = 3  # brands, colours and other labels mostly have fewer
_NO_HEADER = ", or if there is no header row, give one with --columns"


def _distinct(rows: list[Json], path: str) -> bool:
    values = values_at(rows, path)
    return all(isinstance(value, str | int) and value != "" for value in values) and len(set(values)) == len(values)


def choose_id_field(first: Records, options: ReadOptions, like: Layout | None) -> str | None:
    """The id's field, judged by the first documents. None if ids come apart from them, as in a bulk file."""
    rows = [row for row in first.rows if isinstance(row, dict)]
    survey = FieldSurvey()
    survey.add(rows)
    found, where = list(survey.fields), first.origin.name
    beside = first.ids is not None and any(key is not None for key in first.ids)
    if not rows:
        return options.id_field
    if beside and options.id_field in (None, "_id"):
        return find(["_id"], found) if options.id_field else like.id_field if like else None
    if asked := options.id_field or (like and like.id_field):
        if name := find([asked] if options.id_field else [asked, "id", "_id"], found):
            return name
        raise missing(where, f"field {shown(asked)}", found, "Name the id's field with --id-field")
    if like and "_id" in found:
        return "_id"
    # In a file that is also a log, `id` may number the rows.
    is_log = find([options.query_field or "query", "user_query", "search_term"], found) is not None
    if is_log and (name := find([options.doc_id_field or "", *field_names.SURE_DOC_ID], found)):
        return name
    if name := find(field_names.SURE_ID, found):
        return name
    usual = find(field_names.ID, found)
    unique = [path for path in found if _ENDS_IN_ID.search(path) and _distinct(rows, path)]
    # Shopify names a product by its handle, and gives its title only in the first of its rows.
    handle, title = find(["handle", "url_handle"], found), find(["title"], found)
    if handle and title and not ((usual or unique) and all(values_at(rows, title))):
        return handle
    if usual and unique and not _distinct(rows, usual) and found.index(unique[0]) < found.index(usual):
        raise InputError(f"{where}: {shown(usual)} repeats, and {shown(unique[0])} does not; choose with --id-field")
    if usual or len(unique) == 1:
        return usual or unique[0]
    raise missing(where, "id field", found, "Name it with --id-field" + _NO_HEADER * bool(first.delimiter))


def _is_prose(field: Field) -> bool:
    worded = [sample for sample in field.samples if kind_of(sample) == "text" and "://" not in sample[:10]]
    phrases = sum(" " in sample.strip() or max(sample) >= _UNSPACED for sample in worded)
    return bool(field.samples) and phrases >= len(field.samples) / 2


def _stem(path: str) -> str:
    """`title` for `title.de`, `title_en` and `Title (HTML)`."""
    return fold(_VARIANT.sub("", words(path), count=1))


def _is_distinct_prose(path: str, field: Field) -> bool:
    """Whether a field holds sentences or titles, which differ from document to document."""
    is_long = sum(len(sample.split()) >= _PROSE_WORDS or max(sample) >= _UNSPACED for sample in field.samples)
    is_wordy = is_long >= len(field.samples) / 2 or words(path).endswith(("title", "item name"))
    return is_wordy and _is_prose(field) and len(set(field.samples)) > len(field.samples) / 2


def _detect(fields: Mapping[str, Field], where: str, id_field: str | None, options: ReadOptions) -> list[str]:
    not_text = {id_field, find([options.query_field or "query"], fields)}
    strings = {path: field for path, field in fields.items() if field.samples and path not in not_text}
    # `title` itself, or prose inside it, as in `title.main`.
    usual = {path: fold(path.partition(".")[0]) for path in strings if "." not in path or _is_prose(strings[path])}
    usual = {path: name for path, name in usual.items() if name in _USUAL_TEXT}
    variants = {path: _stem(path) for path in strings if _stem(path) in _USUAL_TEXT}
    if usual:
        # `body_html` beside `body` would count its words twice.
        usual |= {path: name for path, name in variants.items() if "html" not in words(path) or not find([name], usual)}
        named = usual | variants
        if others := [path for path in strings if path not in named and _is_distinct_prose(path, strings[path])]:
            logger.warning(f"{where}: the prose in {listed(others, 5)} is not searched; --text-field chooses fields")
        return sorted(usual, key=lambda path: (_USUAL_TEXT[usual[path]], path))
    worded = [path for path, field in strings.items() if kind_of(field.samples[0]) == "text"]
    prose = [path for path in strings if fold(path.rpartition(".")[2]) in _USUAL_TEXT or _is_prose(strings[path])]
    if prose or variants or len(worded) == 1:
        return sorted({*prose, *variants} or worded)
    raise missing(where, "text field with a usual name", fields, "Name the fields to search with --text-field")


def _among_mapped(fields: Mapping[str, Field], where: str, mapped: Mapping[str, bool]) -> list[str]:
    """Of the fields that a mapping analyses: those with a usual name, those with prose, and those that are searched."""
    held = {path: field for path, field in fields.items() if path in mapped and field.samples}
    if not held:
        raise InputError(f"{where}: no document has text in a field that the mapping analyses; found {listed(fields)}")
    usual = sorted((path for path in held if fold(path) in _USUAL_TEXT), key=lambda path: _USUAL_TEXT[fold(path)])
    prose = [path for path in held if _is_prose(held[path])]
    searched = [path for path in held if mapped[path] and not _is_code(path, held[path])]
    chosen = [*usual, *sorted(prose), *sorted(searched)] or sorted(held)
    # Applications copy a text to analyse it in several ways. The first copy will do.
    firsts = {tuple(held[path].samples): path for path in reversed(chosen)}
    return [path for path in dict.fromkeys(chosen) if firsts[tuple(held[path].samples)] == path]


def _is_code(path: str, field: Field) -> bool:
    coded = sum("://" in sample[:10] or any(map(str.isdigit, sample)) for sample in field.samples)
    return find(field_names.ID, [path]) is not None or coded > len(field.samples) / 2


def choose_text_fields(
    survey: FieldSurvey, where: str, id_field: str | None, options: ReadOptions, like: Layout, has_vectors: bool
) -> tuple[TextField, ...]:
    """The fields to search, judged by all the documents. Those with vectors need none."""
    if not options.text_fields:
        if like.text_fields or (like.vector_field and like.mapped_text is None):
            return like.text_fields
        fields, mapped = survey.leaves(), like.mapped_text
        try:
            names = (
                _detect(fields, where, id_field, options) if mapped is None else _among_mapped(fields, where, mapped)
            )
        except InputError:
            if not has_vectors:
                raise
            names = []
        return tuple(map(TextField, names))
    known = [field.name for field in like.text_fields]
    chosen = {}
    for field in map(TextField.parse, options.text_fields):
        name = find([field.name], [*survey.fields, *known])
        if name is None:
            raise missing(where, f"field {shown(field.name)}", survey.fields, "Check --text-field")
        if name not in known and survey.fields[name].kinds["object"] > survey.fields[name].scalars:
            inner = listed(path for path in survey.fields if path.startswith(name + "."))
            raise InputError(f"{where}: {shown(name)} is an object; give --text-field the fields inside it: {inner}")
        chosen[name] = field._replace(name=name)
    return tuple(chosen.values())
