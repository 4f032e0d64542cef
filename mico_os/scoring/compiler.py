"""Compiles the query DSL. A clause that it cannot follow stays as it is, and is scored under DFS."""

import base64
from dataclasses import replace
from typing import Any

import orjson

from mico_os.inputs.logs.bodies import texts_in
from mico_os.records import Json, listed
from mico_os.scoring.clauses.by_field import (
    MATCH_KINDS,
    field_clause,
    id_holders,
    or_anywhere,
    terms_holders,
    without_terms,
)
from mico_os.scoring.clauses.match import Options, as_query_text, is_and
from mico_os.scoring.clauses.more_like_this import more_like_this
from mico_os.scoring.clauses.multi_match import chosen_fields, combined_fields, multi_match
from mico_os.scoring.clauses.query_string import query_string
from mico_os.scoring.clauses.simple_query_string import simple_query_string
from mico_os.scoring.context import Context, Fields
from mico_os.scoring.nodes import (
    NOTHING,
    Best,
    Bool,
    Everything,
    Filter,
    Named,
    Node,
    Opaque,
    Verbatim,
    Wrapper,
    least_of,
    weighted,
)
from mico_os.scoring.repeats import join_repeated_terms
from mico_os.scoring.tokens import NotCompiled, TokenSource

# Their scores use no term statistics, unless they ask for another `rewrite`.
_SAME_IN_EVERY_SHARD = frozenset(
    [
        *("distance_feature", "exists", "intervals", "match_all", "range", "regexp", "script", "wildcard"),
        *("geo_bounding_box", "geo_distance", "geo_polygon", "geo_shape"),
    ]
)
_ANALYSIS = {"query", "analyzer", "zero_terms_query"}
_FUZZY = {"fuzziness", "prefix_length", "max_expansions", "fuzzy_transpositions"}
_WORDS = _ANALYSIS | _FUZZY | {"operator", "minimum_should_match"}
_STRING = {"query", "fields", "analyzer", "default_operator", "minimum_should_match", "lenient", "analyze_wildcard"}
_STRING |= {"fuzzy_prefix_length", "fuzzy_max_expansions", "fuzzy_transpositions", "quote_field_suffix"}
_SYNONYMS = {"auto_generate_synonyms_phrase_query"}
# The options that are followed. With any other, a clause is left to the engine.
_OPTIONS = {
    "match": _WORDS | _SYNONYMS | {"lenient"},
    "match_bool_prefix": _WORDS - {"zero_terms_query"},
    "match_phrase": _ANALYSIS | {"slop"},
    "match_phrase_prefix": _ANALYSIS | {"slop", "max_expansions"},
    "multi_match": _WORDS | _SYNONYMS | {"lenient", "slop", "fields", "type", "tie_breaker"},
    "combined_fields": {"query", "fields", "operator", "minimum_should_match"},
    "simple_query_string": _STRING | _SYNONYMS | {"flags"},
    "query_string": _STRING
    | _SYNONYMS
    | {"default_field", "type", "tie_breaker", "fuzziness", "phrase_slop", "quote_analyzer", "time_zone"}
    | {"allow_leading_wildcard", "max_determinized_states"},
    "more_like_this": {"fields", "like", "analyzer", "minimum_should_match", "include", "stop_words"}
    | {"max_query_terms", "min_term_freq", "min_doc_freq", "max_doc_freq", "min_word_length", "max_word_length"},
    "fuzzy": {"value", "fuzziness", "prefix_length", "max_expansions", "transpositions"},
    "term": {"value", "case_insensitive"},
    "prefix": {"value", "case_insensitive"},
    "bool": {"must", "should", "filter", "must_not", "minimum_should_match", "adjust_pure_negative"},
    "dis_max": {"queries", "tie_breaker"},
}
_BY_FIELD = frozenset([*MATCH_KINDS, "term", "fuzzy", "prefix"])


class Compiler(Context):
    """`shape` gathers the kinds of clause that score, by which bodies are told apart in calibration."""

    def __init__(self, fields: Fields, tokens: TokenSource) -> None:
        super().__init__(fields, tokens)
        self.shape: set[str] = set()
        self._scoring = True

    def scoring(self, clause: Any) -> Node:
        """A whole query whose scores are used."""
        node = self.compile(clause)
        if join_repeated_terms(node):
            node.drifting = True
        return node

    def compile(self, clause: Any) -> Node:
        try:
            ((kind, spec),) = clause.items()
            if self._scoring and kind != "bool":
                self.shape.add(kind)
            return self._clause(kind, spec, clause)
        except (NotCompiled, AttributeError, KeyError, IndexError, TypeError, ValueError, OverflowError):
            # If it is malformed, the engine's own message will say how.
            if self.steering:
                self.texts |= dict.fromkeys(texts_in(clause, self.steers))
            return Opaque(clause)

    def steers(self, name: str) -> bool:
        field = self.fields.catalog.fields.get(name) or self.fields.catalog.fields.get(name.rpartition(".")[0])
        return field is None or self.fields.is_routed(field)

    def filter(self, clause: Any, steering: bool = True) -> Node:
        before, self._scoring = self._scoring, False
        try:
            with self.excluding(not steering):
                return Filter(clause, self.compile(clause))
        finally:
            self._scoring = before

    def _clause(self, kind: str, spec: Json, clause: Json) -> Node:
        if kind not in _OPTIONS:
            return self._other(kind, spec, clause)
        name = ""
        if kind in _BY_FIELD:
            ((name, given),) = spec.items()
            spec = given if isinstance(given, dict) else {"query" if kind in MATCH_KINDS else "value": given}
        boost, label = float(spec.get("boost", 1)), spec.get("_name")
        if not spec.keys() - {"boost", "_name"} <= _OPTIONS[kind] or not boost >= 0:
            raise NotCompiled
        if self._scoring:
            self.shape.update(
                f"{key}={spec[key]}" for key in ("type", "operator", "fuzziness", "fields") if key in spec
            )
            self.shape.add(name)
        node = field_clause(self, kind, name, spec, clause) if name else self._of_fields(kind, spec)
        if isinstance(node, Verbatim) and node.clause is clause:
            return node
        node = weighted(node, boost)
        return node if label is None else Named(node, label)

    def _of_fields(self, kind: str, spec: Json) -> Node:
        if kind == "bool":
            return self._bool(spec)
        if kind == "dis_max":
            return Best(list(map(self.compile, listed(spec["queries"]))), float(spec.get("tie_breaker", 0)))
        if kind == "more_like_this":
            return more_like_this(self, spec)
        text, least = as_query_text(spec["query"]), spec.get("minimum_should_match")
        if kind.endswith("query_string"):
            return (query_string if kind == "query_string" else simple_query_string)(self, spec | {"query": text})
        if kind == "combined_fields":
            return combined_fields(self, spec, text, is_and(spec.get("operator", "or")), least)
        style, (fields, lenient) = spec.get("type", "best_fields"), chosen_fields(self, spec)
        refused = {"cross_fields": "fuzziness", "phrase": "fuzziness", "phrase_prefix": "fuzziness"}
        if (refused | {"bool_prefix": "slop"}).get(style) in spec:
            raise NotCompiled
        options = replace(Options.of(spec), lenient=lenient)
        empty = without_terms(spec)
        return multi_match(self, fields, text, style, options, spec.get("tie_breaker"), empty) or empty

    def _bool(self, spec: Json) -> Node:
        if spec.get("adjust_pure_negative", True) is not True:
            raise NotCompiled
        must, should = ([self.compile(each) for each in listed(spec.get(key, []))] for key in ("must", "should"))
        filters = [self.filter(each) for each in listed(spec.get("filter", []))]
        must_not = [self.filter(each, steering=False) for each in listed(spec.get("must_not", []))]
        if not (must or should or filters or must_not):
            return Everything()
        least = spec.get("minimum_should_match")
        return Bool(must, should, must_not, filters, 0 if least is None else least_of(least, len(should)))

    def _other(self, kind: str, spec: Json, clause: Json) -> Node:
        if kind == "match_none":
            return Verbatim(clause, NOTHING)
        if kind in _SAME_IN_EVERY_SHARD and "'rewrite'" not in repr(spec):
            return Verbatim(clause)
        if kind == "rank_feature" and (spec.keys() & {"log", "sigmoid", "linear"} or spec.get("saturation")):
            return Verbatim(clause)  # without a pivot it takes the shard's mean
        if kind == "ids":
            return Verbatim(clause, id_holders(self, listed(spec["values"])))
        if kind == "terms":
            return Verbatim(clause, or_anywhere(lambda: terms_holders(self, spec)))
        if kind == "wrapper":
            return self.compile(orjson.loads(base64.b64decode(spec["query"])))
        if kind == "constant_score":
            return Wrapper(lambda inner: {kind: spec | {"filter": inner}}, self.filter(spec["filter"]))
        if kind in ("nested", "script_score") and "_termStats" not in repr(spec) and "termFreq" not in repr(spec):
            return Wrapper(lambda inner: {kind: spec | {"query": inner}}, self.compile(spec["query"]))
        if kind == "boosting":
            parts = self.compile(spec["positive"]), self.filter(spec["negative"], steering=False)
            parts[1].rare = 0
            return Wrapper(lambda good, bad: {kind: spec | {"positive": good, "negative": bad}}, *parts)
        if kind == "function_score":
            return self._function_score(spec)
        if kind == "pinned":
            pinned = id_holders(self, spec["ids"] if "ids" in spec else [each["_id"] for each in spec["docs"]])
            node = Wrapper(lambda inner: {kind: spec | {"organic": inner}}, self.compile(spec["organic"]))
            node.holders, node.rare, node.max_matches = (
                node.holders | pinned.holders,
                node.rare | pinned.rare,
                Node.max_matches,
            )
            return node
        raise NotCompiled

    def _function_score(self, spec: Json) -> Node:
        functions = spec.get("functions", [])
        filtered = [at for at, function in enumerate(functions) if "filter" in function]

        def build(query: Json, *filters: Json) -> Json:
            written = dict(zip(filtered, filters, strict=True))
            rewritten = [each | {"filter": written[at]} if at in written else each for at, each in enumerate(functions)]
            return {"function_score": spec | {"query": query} | ({"functions": rewritten} if filtered else {})}

        query = self.compile(spec["query"]) if "query" in spec else Everything()
        return Wrapper(build, query, *(self.filter(functions[at]["filter"], steering=False) for at in filtered))
