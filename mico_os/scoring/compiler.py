"""Compiles the query DSL, so that topical shards score as one ordinary index would.

A shard's own statistics are wrong for the corpus: its topic's words are common in it. So each text clause is taken
apart as the engine would take it apart, into a tree of `nodes` whose `leaves` are single terms and phrases. `writers`
then writes that tree once for each shard, with boosts that turn the shard's IDF into the corpus's. Fuzzy words and
prefixes are expanded here, over the whole corpus's terms. On the way, each node learns which shards can match it.

What it keeps true:
- A compiled clause matches the same documents as in one index, with the same scores, or its node says that it may not.
- A shard that can hold a match is never ruled out.
- A clause that it cannot follow, or that is malformed, is sent as it is: the engine scores it under DFS, or refuses it.
- It sends nothing. Tokens that only the engine can give are noted in `TokenSource`, and the caller compiles again.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from mico_os.dsl.clause_options import BY_FIELD, REWRITTEN, field_and_options, has_known_options
from mico_os.dsl.queries import MALFORMED, matches_alike, unwrapped
from mico_os.dsl.scripts import reads_term_statistics
from mico_os.dsl.texts import texts_in
from mico_os.records import Json, listed
from mico_os.scoring.clauses.by_field import (
    field_clause,
    id_locations,
    or_any_shard,
    terms_locations,
    without_terms,
)
from mico_os.scoring.clauses.match import Options, as_query_text, is_and
from mico_os.scoring.clauses.more_like_this import more_like_this
from mico_os.scoring.clauses.multi_match import chosen_fields, combined_fields, multi_match
from mico_os.scoring.clauses.query_string import query_string
from mico_os.scoring.clauses.simple_query_string import simple_query_string
from mico_os.scoring.context import Context, SearchFields
from mico_os.scoring.nodes import (
    NOTHING,
    Bool,
    DisMax,
    Everything,
    Filter,
    Named,
    Node,
    Opaque,
    ScoreFunction,
    Verbatim,
    Wrapper,
    min_should_of,
    weighted,
)
from mico_os.scoring.repeats import join_repeated_terms
from mico_os.scoring.tokens import NotCompiled, TokenSource

# Their scores use no term statistics.
_SAME_IN_EVERY_SHARD = frozenset(
    [
        *("distance_feature", "exists", "intervals", "range", "regexp", "script", "wildcard"),
        *("geo_bounding_box", "geo_distance", "geo_polygon", "geo_shape"),
    ]
)


class Compiler(Context):
    """`shape` gathers the kinds of clause that score, by which bodies are told apart in calibration."""

    def __init__(self, fields: SearchFields, tokens: TokenSource, work_limit: float) -> None:
        super().__init__(fields, tokens, work_limit)
        self.shape: set[str] = set()
        self.score_functions: list[Json] = []  # the options of each `function_score` and `script_score`
        self._scoring = True

    def scoring(self, clause: Any) -> Node:
        """A whole query whose scores are used."""
        node = self.compile(clause)
        if join_repeated_terms(node):
            node.may_score_differently = True
        return node

    def compile(self, clause: Any) -> Node:
        try:
            ((kind, spec),) = clause.items()
            if self._scoring and kind != "bool":
                self.shape.add(kind)
            return self._clause(kind, spec, clause)
        except (NotCompiled, OverflowError, *MALFORMED):
            # If it is malformed, the engine's own message will say how.
            if self.routes:
                self.texts |= dict.fromkeys(texts_in(clause, self.is_routed))
            return Opaque(clause)

    def is_routed(self, name: str) -> bool:
        field = self.fields.catalog.fields.get(name) or self.fields.catalog.fields.get(name.rpartition(".")[0])
        return field is None or self.fields.is_routed(field)

    def filter(self, clause: Any, routes: bool = True) -> Node:
        before, self._scoring = self._scoring, False
        try:
            with self.excluding(not routes):
                return Filter(clause, self.compile(clause))
        finally:
            self._scoring = before

    def _clause(self, kind: str, spec: Json, clause: Json) -> Node:
        if kind not in REWRITTEN:
            return self._other(kind, spec, clause)
        name, spec = field_and_options(kind, spec) if kind in BY_FIELD else ("", spec)
        if not has_known_options(kind, spec):
            raise NotCompiled
        boost, label = float(spec.get("boost", 1)), spec.get("_name")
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
            if not spec["queries"]:
                raise NotCompiled
            return DisMax(list(map(self.compile, listed(spec["queries"]))), float(spec.get("tie_breaker", 0)))
        if kind == "more_like_this":
            return more_like_this(self, spec)
        text, min_should = as_query_text(spec["query"]), spec.get("minimum_should_match")
        if kind.endswith("query_string"):
            return (query_string if kind == "query_string" else simple_query_string)(self, spec | {"query": text})
        if kind == "combined_fields":
            return combined_fields(self, spec, text, is_and(spec.get("operator", "or")), min_should)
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
        must_not = [self.filter(each, routes=False) for each in listed(spec.get("must_not", []))]
        if not (must or should or filters or must_not):
            return Everything()
        min_should = spec.get("minimum_should_match")
        return Bool(
            must, should, must_not, filters, 0 if min_should is None else min_should_of(min_should, len(should))
        )

    def _other(self, kind: str, spec: Json, clause: Json) -> Node:
        if kind in ("function_score", "script_score"):
            self.score_functions.append(spec)
        if kind == "match_none":
            return Verbatim(clause, NOTHING)
        if kind == "match_all":
            return Verbatim(clause, Everything())
        if kind in _SAME_IN_EVERY_SHARD and matches_alike(clause):
            return Verbatim(clause)
        if kind == "rank_feature" and (spec.keys() & {"log", "sigmoid", "linear"} or spec.get("saturation")):
            return Verbatim(clause)  # without a pivot it takes the shard's mean
        if kind == "ids":
            return Verbatim(clause, id_locations(self, listed(spec["values"])))
        if kind == "terms":
            return Verbatim(clause, or_any_shard(lambda: terms_locations(self, spec)))
        if kind == "wrapper":
            return self.compile(unwrapped(spec))
        if kind == "constant_score":
            return Wrapper(lambda inner: {kind: spec | {"filter": inner}}, self.filter(spec["filter"]))
        if kind == "nested" or (kind == "script_score" and not reads_term_statistics(spec["script"])):
            changes_matches = kind == "nested" or "min_score" in spec
            return _around(lambda inner: {kind: spec | {"query": inner}}, changes_matches, self.compile(spec["query"]))
        if kind == "boosting":
            parts = self.compile(spec["positive"]), self.filter(spec["negative"], routes=False)
            parts[1].rare_value_shards = 0
            return Wrapper(lambda good, bad: {kind: spec | {"positive": good, "negative": bad}}, *parts)
        if kind == "function_score":
            return self._function_score(spec)
        if kind == "pinned":
            pinned = id_locations(self, spec["ids"] if "ids" in spec else [each["_id"] for each in spec["docs"]])
            node = Wrapper(lambda inner: {kind: spec | {"organic": inner}}, self.compile(spec["organic"]))
            node.possible_shards |= pinned.possible_shards
            node.rare_value_shards |= pinned.rare_value_shards
            node.max_matches, node.matches_like = Node.max_matches, None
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
        filters = (self.filter(functions[at]["filter"], routes=False) for at in filtered)
        return _around(build, "min_score" in spec, query, *filters)


def _around(build: Callable[..., Json], changes_matches: bool, *parts: Node) -> Node:
    if not changes_matches:
        return ScoreFunction(build, *parts)
    node = Wrapper(build, *parts)
    node.matches_like = None
    return node
