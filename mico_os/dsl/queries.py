"""Reads query clauses. Each kind that is known to match the same documents on topical shards has a case here."""

import base64
import re
from collections.abc import Iterator
from typing import Any, Literal

import orjson

from mico_os.dsl.clause_options import BY_FIELD, REWRITTEN, field_and_options, has_known_options
from mico_os.dsl.facts import BodyFacts, Part
from mico_os.dsl.scripts import read_script
from mico_os.records import Json, listed

# How a clause is used. The compiler rewrites the first two. One inside an aggregation or the like is sent as it is.
Use = Literal["scored", "filter", "verbatim"]

MALFORMED = (AttributeError, IndexError, KeyError, RecursionError, TypeError, ValueError)
INDEX_NAME_CLAUSES = ("term", "terms", "match", "match_phrase", "prefix", "wildcard")

# Their one key that is no option names the field.
_KEYED_BY_FIELD = {"range", "regexp", "wildcard", "terms", "terms_set", "intervals", "span_term"}
_KEYED_BY_FIELD |= {"geo_bounding_box", "geo_distance", "geo_polygon", "geo_shape", "xy_shape"}
_BESIDE_THE_FIELD = {"boost", "_name", "value_type", "distance", "distance_type", "validation_method", "type"}
_BESIDE_THE_FIELD |= {"ignore_unmapped"}
_WITH_FIELD_OPTION = ("exists", "distance_feature", "rank_feature")
_SPAN_PARTS = ("clauses", "match", "include", "exclude", "little", "big", "query")
_SPANS = {"span_near", "span_or", "span_first", "span_not", "span_containing", "span_within"}
_SPANS |= {"field_masking_span", "span_field_masking"}
_INTERVALS_THAT_EXPAND = {"prefix", "wildcard", "regexp", "fuzzy", "range", "script"}
_DECAYS = ("gauss", "exp", "linear")
_FUNCTION_OPTIONS = {"weight", "query", "functions", "boost", "_name", "score_mode", "boost_mode", "max_boost"}
_QUOTED = re.compile(r'\\.|"(?:[^"\\]|\\.)*+"', re.DOTALL)
_FIELD_PREFIX = re.compile(r'((?:[^\s()\[\]{}:"\\]|\\.)++)(\s*:\s*(?:([^\s():"]++)|\()?)?')
_FUZZY_WORD = re.compile(r'(?<!")~')


class QueryReader:
    """For the clauses that decide one part of the response."""

    def __init__(self, facts: BodyFacts, part: Part) -> None:
        self._facts, self._part = facts, part
        self._is_wrapped = False  # inside a `wrapper`, where names and ids cannot be replaced
        self.inner_hits: list[tuple[Any, bool]] = []  # each with whether its scores would be a shard's own

    def read(self, clause: Any, use: Use) -> None:
        self._facts.clauses += 1
        try:
            ((kind, spec),) = clause.items()
            self._note_name(spec)
            if kind in REWRITTEN:
                self._rewritten(kind, spec, use)
            elif kind == "knn":
                self._knn(spec, use)
            elif kind in _KEYED_BY_FIELD:
                self._keyed_by_field(kind, spec, use)
            else:
                self._compound(kind, spec, use)
        except MALFORMED:
            self._unknown("a malformed clause")

    def _unknown(self, what: str) -> None:
        self._facts.unknown.append((self._part, what))

    def _note_name(self, options: Json) -> None:
        if "_name" in options:
            self._facts.names_clauses = True

    def _field(self, name: Any, kind: str) -> None:
        if name == "_index" and kind in INDEX_NAME_CLAUSES and not self._is_wrapped:
            self._facts.filters_by_index = True
        else:
            self._facts.read_field(name, self._part)

    def _rewritten(self, kind: str, spec: Json, use: Use) -> None:
        if kind in BY_FIELD:
            name, spec = field_and_options(kind, spec)
            self._field(name, kind)
            self._note_name(spec)
        elif kind not in ("bool", "dis_max"):
            for name in _searched_fields(kind, spec):
                self._facts.read_field(name, self._part)
        if not has_known_options(kind, spec):
            self._unknown(f"an option of {kind}")
        elif _expands(kind, spec):
            self._facts.expands_words = True
            if use == "verbatim":
                self._unknown(f"{kind} outside the query")  # each shard would choose among its own terms
        if kind == "bool":
            for occur, clauses in spec.items():
                if occur in ("must", "should", "filter", "must_not"):
                    for each in listed(clauses):
                        self.read(each, use if occur in ("must", "should") else _as_filter(use))
        elif kind == "dis_max":
            for each in listed(spec["queries"]) or [None]:  # an engine refuses an empty list
                self.read(each, use)
        elif kind == "more_like_this":
            names_documents = any(isinstance(each, dict) for each in _liked(spec))
            self._facts.has_more_like_this = True
            self._facts.likes_documents |= names_documents
            if names_documents and self._is_wrapped:
                self._unknown("more_like_this in a wrapper")

    def _keyed_by_field(self, kind: str, spec: Json, use: Use) -> None:
        (name,) = spec if len(spec) == 1 else spec.keys() - _BESIDE_THE_FIELD
        options = spec[name] if isinstance(spec[name], dict) else {}
        self._field(name, kind)
        self._note_name(options)
        if _has_rewrite(options) or (kind == "intervals" and not _INTERVALS_THAT_EXPAND.isdisjoint(_keys(options))):
            self._unknown(f"a {kind} query that expands")
        elif kind == "terms_set":
            self._facts.read_field(options.get("minimum_should_match_field", name), self._part)
            if "minimum_should_match_script" in options:
                read_script(self._facts, options["minimum_should_match_script"], self._part)

    def _knn(self, spec: Json, use: Use) -> None:
        self._facts.knn_queries += 1
        ((name, options),) = [(spec["field"], spec)] if isinstance(spec.get("field"), str) else spec.items()
        self._facts.read_field(name, self._part)
        self._note_name(options)
        if use == "verbatim":
            self._unknown("knn")  # each shard would find its own neighbours
        for each in listed(options.get("filter", [])):
            self.read(each, "verbatim")

    def _compound(self, kind: str, spec: Json, use: Use) -> None:
        if kind in _WITH_FIELD_OPTION:
            self._facts.read_field(spec["field"], self._part)
        elif kind == "script":
            read_script(self._facts, spec["script"], self._part)
        elif kind == "constant_score":
            self.read(spec["filter"], _as_filter(use))
        elif kind == "boosting":
            self.read(spec["positive"], use)
            self.read(spec["negative"], _as_filter(use))
        elif kind == "pinned":
            self.read(spec["organic"], use)
        elif kind == "nested":
            self._facts.read_field(spec["path"], self._part)
            self.read(spec["query"], use)
            if "inner_hits" in spec:
                self.inner_hits.append((spec["inner_hits"], use != "scored"))
        elif kind in ("function_score", "script_score"):
            self._functions(kind, spec, use)
        elif kind == "wrapper":
            was_wrapped, self._is_wrapped = self._is_wrapped, True
            self.read(unwrapped(spec), use)
            self._is_wrapped = was_wrapped
        elif kind in _SPANS:
            for each in (each for key in _SPAN_PARTS for each in listed(spec.get(key, []))):
                self.read(each, "verbatim")
        elif kind not in ("match_all", "match_none", "ids", "span_gap"):
            self._unknown(f"the query {kind}")

    def _functions(self, kind: str, spec: Json, use: Use) -> None:
        self._facts.has_score_function |= use == "scored"
        if "query" in spec:
            self.read(spec["query"], use)
        if "min_score" in spec and use == "scored":
            self._facts.uses_scores.add(self._part)
        elif "min_score" in spec:
            self._unknown("min_score in a filter")  # there it is tested against each shard's own scores
        if kind == "script_score":
            read_script(self._facts, spec["script"], self._part)
            return
        # A function that is not known changes the order of the hits, but not which documents match.
        part = "hits" if self._part == "matches" and "min_score" not in spec else self._part
        for name, options in (each for function in (spec, *spec.get("functions", ())) for each in function.items()):
            if name == "filter":
                self.read(options, _as_filter(use))
            elif name == "script_score":
                read_script(self._facts, options["script"], part)
            elif name == "field_value_factor":
                self._facts.read_field(options["field"], part)
            elif name in _DECAYS:
                for field in options.keys() - {"multi_value_mode"}:
                    self._facts.read_field(field, part)
            elif name not in _FUNCTION_OPTIONS and name != "min_score":
                self._facts.unknown.append((part, name))


def matches_alike(clause: Any) -> bool:
    """Whether a clause that is sent as it is matches the same documents on topical shards as in one index."""
    facts = BodyFacts()
    QueryReader(facts, "matches").read(clause, "verbatim")
    return not facts.is_unknown("matches")


def unwrapped(spec: Json) -> Any:
    """The clause inside a `wrapper`."""
    (text,) = spec.values()
    return orjson.loads(base64.b64decode(text, validate=True) if "query" in spec else b"")


def _has_rewrite(options: Json) -> bool:
    """Whether a pattern is turned into a list of terms, which each shard would choose and score by itself."""
    return bool(options.get("rewrite", "constant_score") != "constant_score")


def _liked(spec: Json) -> list[Any]:
    return [*listed(spec.get("like", [])), *listed(spec.get("unlike", []))]


def _as_filter(use: Use) -> Use:
    return "filter" if use == "scored" else use


def _expands(kind: str, spec: Json) -> bool:
    """Whether a clause stands for the best few of a field's terms."""
    if kind in ("match_phrase_prefix", "more_like_this") or spec.get("type") == "phrase_prefix":
        return True
    if kind.endswith("query_string"):
        return bool(_FUZZY_WORD.search(str(spec["query"])))
    return str(spec.get("fuzziness", "AUTO" if kind == "fuzzy" else 0)) != "0"


def _searched_fields(kind: str, spec: Json) -> Iterator[str]:
    for name in listed(spec.get("fields") or spec.get("default_field") or "*"):
        yield name.partition("^")[0]
    if kind == "query_string" and ":" in (text := str(spec["query"])):
        unquoted = _QUOTED.sub(lambda found: found[0] if found[0][0] == "\\" else '""', text)
        at = 0
        while found := _FIELD_PREFIX.search(unquoted, at):
            name, at = found[1].lstrip("+-!").replace("\\", ""), found.end(1)
            if found[2] and name == "_exists_":
                yield found[3] or "_*"  # brackets may hold any names
            elif found[2]:
                yield "_*" if "\\u" in found[1] else name


def _keys(value: Any) -> Iterator[str]:
    """At any depth."""
    if isinstance(value, dict):
        yield from value
    if isinstance(value, dict | list | tuple):
        for each in value.values() if isinstance(value, dict) else value:
            yield from _keys(each)
