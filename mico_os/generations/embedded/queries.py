"""The common clauses of the query DSL, as tantivy queries. All others are refused by name."""

import operator
import re
from collections.abc import Callable, Iterable
from typing import Any

from tantivy import Occur, Query

from mico_os.dsl.defaults import plain_clause
from mico_os.errors import QueryError
from mico_os.generations.embedded.shard_index import ShardIndex, positioned_terms
from mico_os.generations.embedded.values import SEPARATOR, token, typed
from mico_os.generations.schema import Schema
from mico_os.records import Json, TextField, listed
from mico_os.text.analyzer import analyzer_for

_BOUNDS = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
_MATCH_OPTIONS = ("query", "operator", "minimum_should_match")


def unsupported(what: str) -> QueryError:
    return QueryError(f"the embedded engine does not support {what}; a cluster does")


def allow_only(options: Iterable[str], clause: str, *allowed: str) -> None:
    for option in options:
        if option not in allowed:
            raise unsupported(f"{option!r} in {clause}")


def one_of(value: Any, *choices: str) -> str:
    if str(value).lower() not in choices:
        raise QueryError(f"expected {' or '.join(choices)}, not {value!r}")
    return str(value).lower()


def _any_of(queries: Iterable[Query], least: int | None = None) -> Query:
    return Query.boolean_query([(Occur.Should, query) for query in queries], least)


def _required(spec: Any, clauses: int) -> int:
    found = re.fullmatch(r"(-?)(\d+)(%?)", str(spec).strip())
    if not found:
        raise unsupported(f"the minimum_should_match {spec!r}")
    number = clauses * int(found[2]) // 100 if found[3] else int(found[2])
    return max(clauses - number, 0) if found[1] else number


class Translator:
    def __init__(self, index: ShardIndex, schema: Schema) -> None:
        self._index = index
        self._schema = schema
        self._text = {field.name: f"text{number}" for number, field in enumerate(schema.text_fields)}
        self.terms: dict[str, set[str]] = {}  # by field, for highlighting

    def translate(self, clause: Json) -> Query:
        ((kind, spec),) = clause.items()
        whole: dict[str, Callable[[Json], Query]] = {
            "bool": self._bool,
            "multi_match": self._multi_match,
            "match_all": lambda _: Query.all_query(),
            "match_none": lambda _: Query.empty_query(),
            "constant_score": lambda spec: Query.const_score_query(self.translate(spec["filter"]), 1),
            "ids": lambda spec: Query.const_score_query(self._index.among("id", map(str, spec["values"])), 1),
            "exists": self._exists,
        }
        by_field: dict[str, Callable[[str, Json], Query]] = {
            "match": self._match,
            "match_phrase": self._phrase,
            "term": self._term,
            "terms": self._term,
            "prefix": self._prefix,
            "range": self._range,
        }
        if kind not in whole and kind not in by_field:
            raise unsupported(f"the {kind!r} query")
        spec = dict(plain_clause(kind, spec))
        boost = spec.pop("boost", 1) if kind in whole or len(spec) > 1 else 1
        if kind in whole:
            query = whole[kind](spec)
        else:
            ((path, given),) = spec.items()
            options = dict(given) if isinstance(given, dict) else {"query" if "match" in kind else "value": given}
            boost = options.pop("boost", boost)
            query = by_field[kind](path, options)
        return query if boost == 1 else Query.boost_query(query, float(boost))

    def _bool(self, spec: Json) -> Query:
        allow_only(spec, "bool", "must", "should", "filter", "must_not", "minimum_should_match")
        must, should, filters, must_not = (
            [self.translate(each) for each in listed(spec.get(key, []))]
            for key in ("must", "should", "filter", "must_not")
        )
        if not (must or should or filters):
            filters = [Query.all_query()]
        must += [Query.const_score_query(each, 0) for each in filters]
        least = _required(spec.get("minimum_should_match", 0), len(should))
        if least > len(should):
            return Query.empty_query()
        groups = ((Occur.Must, must), (Occur.Should, should), (Occur.MustNot, must_not))
        return Query.boolean_query([(occur, each) for occur, group in groups for each in group], least or None)

    def _positioned(self, path: str, text: Any) -> list[tuple[int, str]]:
        if text is None:
            raise QueryError(f"the text to search {path!r} for is null")
        terms = positioned_terms(analyzer_for(self._schema.language), str(text))
        self.terms.setdefault(path, set()).update(filter(None, terms))
        return [(position, term) for position, term in enumerate(terms) if term]

    def _match(self, path: str, options: Json) -> Query:
        allow_only(options, "match", *_MATCH_OPTIONS)
        if path not in self._text:
            return self._term(path, {"value": options["query"]})
        terms = [term for _, term in self._positioned(path, options["query"])]
        every = one_of(options.get("operator", "or"), "and", "or") == "and"
        least = len(terms) if every or len(terms) < 2 else _required(options.get("minimum_should_match", 1), len(terms))
        queries = [Query.term_query(self._index.fields, self._text[path], term, "freq") for term in terms]
        return _any_of(queries, least if least > 1 else None)

    def _phrase(self, path: str, options: Json) -> Query:
        allow_only(options, "match_phrase", "query", "slop")
        terms = self._positioned(path, options["query"]) if path in self._text else []
        if len(terms) < 2:
            return self._match(path, {"query": options["query"]})
        return Query.phrase_query(self._index.fields, self._text[path], list(terms), int(options.get("slop", 0)))

    def _multi_match(self, spec: Json) -> Query:
        allow_only(spec, "multi_match", *_MATCH_OPTIONS, "fields", "type", "tie_breaker", "slop")
        kind = spec.get("type", "best_fields")
        if kind not in ("best_fields", "most_fields", "phrase"):
            raise unsupported(f"multi_match of type {kind!r}")
        fields = [TextField.parse(each) for each in listed(spec.get("fields", "*"))]
        if any("*" in field.name and field.name not in self._text for field in fields):
            raise unsupported("multi_match without fields, or with wildcards in them")
        build, keys = (self._phrase, ("query", "slop")) if kind == "phrase" else (self._match, _MATCH_OPTIONS)
        options = {key: spec[key] for key in keys if key in spec}
        queries = [Query.boost_query(build(field.name, options), field.weight) for field in fields]
        tie_breaker = spec.get("tie_breaker", kind == "most_fields")
        return Query.disjunction_max_query(queries, float(tie_breaker))

    def _exists(self, spec: Json) -> Query:
        if "*" in spec["field"]:
            raise unsupported("wildcards in the field of exists")
        return Query.all_query() if spec["field"] == "_id" else self._tokens([spec["field"] + SEPARATOR])

    def _tokens(self, tokens: list[str]) -> Query:
        return Query.const_score_query(self._index.among("values", tokens), 1)

    def _typed(self, path: str, value: Any, round_up: bool = False) -> Any:
        kind = self._schema.field_types.get(path, "keyword")
        try:
            return typed(kind, value, round_up)
        except ValueError:
            if kind == "date":
                raise unsupported(f"the date {value!r}: it takes ISO dates, without date math") from None
            raise QueryError(f"field {path!r} is of type {kind}, and {value!r} is not") from None

    def _term(self, path: str, options: Json) -> Query:
        allow_only(options, "term and terms", "value")
        values = listed(options["value"])
        if path == "_id" or path in self._text:
            return self._index.among(self._text.get(path, "id"), map(str, values))
        self._refuse_keyword_suffix(path)
        if self._schema.field_types.get(path) == "date":
            return _any_of(self._range(path, {"gte": value, "lte": value}) for value in values)
        return self._tokens([token(path, self._typed(path, value)) for value in values])

    def _refuse_keyword_suffix(self, path: str) -> None:
        if path.endswith(".keyword") and path.removesuffix(".keyword") in self._schema.field_types:
            raise QueryError(f"there is no field {path!r}: use {path.removesuffix('.keyword')!r}, which is exact")

    def _starting_with(self, start: str) -> list[str]:
        return [each for each, _ in self._index.searcher().terms_with_prefix("values", start)]

    def _prefix(self, path: str, options: Json) -> Query:
        allow_only(options, "prefix", "value")
        if path in self._text:
            raise unsupported("prefix on a text field")
        return self._tokens(self._starting_with(token(path, str(options["value"]))))

    def _range(self, path: str, options: Json) -> Query:
        allow_only(options, "range", *_BOUNDS)
        if path in self._text:
            raise unsupported("range on a text field")
        bounds = {
            key: token(path, self._typed(path, value, round_up=key in ("gt", "lte")))
            for key, value in options.items()
            if value is not None
        }
        if not bounds:
            return self._tokens([path + SEPARATOR])
        held = self._starting_with(next(iter(bounds.values()))[: len(path) + 2])
        return self._tokens([each for each in held if all(_BOUNDS[key](each, bounds[key]) for key in bounds)])
