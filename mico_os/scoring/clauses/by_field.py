"""The clauses that name one field: `match` and its kin, `term`, `terms`, `fuzzy`, `prefix` and `ids`."""

from collections.abc import Callable, Sequence
from typing import Any

from mico_os.generations.value_terms import ID_FIELD
from mico_os.records import Json
from mico_os.scoring.clauses.match import Options, as_query_text, fuzzy_query, prefix_locations, term_query
from mico_os.scoring.clauses.multi_match import field_query
from mico_os.scoring.clauses.values import number_locations
from mico_os.scoring.context import Context
from mico_os.scoring.leaves import TermLocation
from mico_os.scoring.nodes import (
    EVERY_SHARD,
    NOTHING,
    DisMax,
    Everything,
    Node,
    Verbatim,
    with_min_should,
)
from mico_os.scoring.tokens import NotCompiled

_MOST_VALUES = 1000  # of `ids` or `terms` that are looked up. More may be in any shard

_MATCH_TYPES = {
    "match": "best_fields",
    "match_phrase": "phrase",
    "match_phrase_prefix": "phrase_prefix",
    "match_bool_prefix": "bool_prefix",
}


def field_clause(context: Context, kind: str, name: str, spec: Json, clause: Json) -> Node:
    if name == ID_FIELD and kind in ("term", "match"):
        return Verbatim(clause, id_locations(context, [spec.get("value", spec.get("query"))]))
    if name == "_index" and kind != "fuzzy":
        return Verbatim(clause)
    if (field := context.fields.named(name)) is None:
        return Verbatim(clause, NOTHING)
    if kind in _MATCH_TYPES:
        node = field_query(context, field, as_query_text(spec["query"]), _MATCH_TYPES[kind], Options.of(spec))
        return with_min_should(node, spec.get("minimum_should_match")) if node else without_terms(spec)
    if kind == "term" and field.kind in ("number", "constant"):
        return Verbatim(clause, number_locations(context, field, spec["value"]))
    is_constant = kind == "term" and context.fields.is_unscored_and_uncounted(field)
    if is_constant or spec.get("case_insensitive", False) is not False:
        return Verbatim(clause)
    if kind == "prefix":
        return Verbatim(clause, or_any_shard(lambda: _prefix_locations(context, name, as_query_text(spec["value"]))))
    target, word = context.fields.target(field), as_query_text(spec["value"])
    term = _indexed_form(context, name, word)
    context.note_text(field, word)
    if kind == "term":
        context.note_word(word, target, [target.stats_of(term)])
        return term_query(context, target, term)
    given = {"fuzziness": "AUTO", "fuzzy_transpositions": spec.get("transpositions", True)} | spec
    if field.kind == "boolean":
        raise NotCompiled
    return fuzzy_query(context, target, term, word, Options.of(given))


def _indexed_form(context: Context, name: str, value: str) -> str:
    """A `term` query is not analysed, but a keyword's normalizer applies to it."""
    field = context.fields.catalog.fields[name]
    if field.kind == "keyword":
        return context.normalized(context.analysis(field, None), value)
    if field.kind == "text" or (field.kind == "boolean" and value in ("true", "false")):
        return value
    raise NotCompiled


def _prefix_locations(context: Context, name: str, word: str) -> Node:
    field = context.fields.catalog.fields[name]
    context.note_text(field, word)
    return prefix_locations(context, context.fields.target(field), _indexed_form(context, name, word), word)


def or_any_shard(find: Callable[[], Node]) -> Node:
    try:
        return find()
    except NotCompiled:
        return Node()


def _pinned_anywhere() -> Node:
    """Values that cannot be located may pin a document to the top, which must be found wherever it is."""
    anywhere = Node()
    anywhere.rare_value_shards = EVERY_SHARD
    return anywhere


def id_locations(context: Context, ids: Sequence[Any]) -> Node:
    statistics = context.fields.statistics.fields.get(ID_FIELD)
    if statistics is None or len(ids) > _MOST_VALUES or not all(isinstance(each, str | int) for each in ids):
        return _pinned_anywhere()
    context.spend(len(ids))
    found = DisMax([TermLocation(statistics, statistics.uncached_stats_of(str(each)), exact=True) for each in ids], 0)
    found.rare_value_shards, found.leaves = found.possible_shards, 1
    return found


def terms_locations(context: Context, spec: Json) -> Node:
    (name,) = spec.keys() - {"boost", "_name"}
    values = spec[name]
    if not isinstance(values, list | tuple):  # the engine looks them up in another document
        return _pinned_anywhere()
    if name == ID_FIELD:
        return id_locations(context, values)
    if (field := context.fields.named(name)) is None:
        return NOTHING
    if len(values) > _MOST_VALUES or field.options.get("normalizer"):
        raise NotCompiled
    context.spend(len(values))
    if field.kind in ("number", "constant"):
        found = DisMax([number_locations(context, field, value) for value in values], 0)
    else:
        statistics = context.fields.target(field).statistics
        terms = (_indexed_form(context, name, as_query_text(value)) for value in values)
        found = DisMax(
            [TermLocation(statistics, statistics.stats_of(term), exact=not field.nested) for term in terms], 0
        )
    found.leaves = 1
    return found


def without_terms(spec: Json) -> Node:
    return (NOTHING, Everything())[("none", "all").index(str(spec.get("zero_terms_query", "none")).lower())]
