"""A compiled query: a tree that knows which shards can match it, and writes itself out for any of them.

It has the shape of the Lucene query that the engine would build, because `minimum_should_match` and the query string
parsers count that query's clauses.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import Any

from mico_os.dsl.queries import matches_alike
from mico_os.generations.statistics import FieldStatistics, TermStats, idf
from mico_os.records import Json
from mico_os.scoring.scored_field import ScoredField
from mico_os.scoring.tokens import NotCompiled

EVERY_SHARD = -1
MATCH_NONE: Json = {"match_none": {}}
# It matches nothing either, but the engine cannot tell, and so keeps the clauses beside it. No field has an empty name.
_NEVER_MATCHES: Json = {"term": {"_ignored": ""}}
_SHARE = re.compile(r"(-?\d+)(%?)")


class Node:
    possible_shards = EVERY_SHARD  # those that can hold a match
    rare_value_shards = 0  # those that hold a rare value which it asks for, and which the router cannot know of
    max_matches = math.inf  # in all shards, at the time of the build
    leaves = 1  # the clauses that it is written as, in one shard's branch
    scoring_parts: Sequence["Node"] = ()
    term_stats: Sequence[TermStats] = ()  # of a leaf, its text terms
    matches_like: "Node | None" = None  # a node that matches the same documents
    has_shard_boosts = False  # its boosts differ from shard to shard
    per_shard = True  # it may be written once for each shard, and left out where it cannot match
    opaque = False  # a part scores by statistics that we do not follow
    needs_dfs = False
    corrects_length = False  # a part scores a field whose k1 and b are set for each shard
    expands = False  # a part chooses among a field's terms, which each shard would do differently
    may_match_differently = False  # than in one index
    may_score_differently = False  # than in one index, even without DFS

    def write(self, writer: "Writer", boost: float) -> Json | None:
        """None where it matches nothing."""
        raise NotImplementedError

    def _match_like(self, other: "Node") -> None:
        self.matches_like, self.possible_shards, self.max_matches = other, other.possible_shards, other.max_matches

    def _inherit(self, scoring: Sequence["Node"], others: Sequence["Node"] = ()) -> None:
        self.leaves, self.scoring_parts = 0, scoring
        for child in (*scoring, *others):
            self.leaves += child.leaves
            self.per_shard &= child.per_shard
            self.expands |= child.expands
            self.may_match_differently |= child.may_match_differently
        for child in scoring:
            self.rare_value_shards |= child.rare_value_shards
            self.has_shard_boosts |= child.has_shard_boosts
            self.opaque |= child.opaque
            self.needs_dfs |= child.needs_dfs
            self.corrects_length |= child.corrects_length
            self.may_score_differently |= child.may_score_differently
        self.rare_value_shards &= self.possible_shards


class Writer:
    """Writes nodes as the query DSL. This one writes no scores: its subclasses know the engine's statistics."""

    scores = False
    shards = EVERY_SHARD  # the shards that will read what it writes
    without_functions = False  # for a first pass

    @property
    def unscored(self) -> "Writer":
        return UNSCORED

    def child(self, node: Node, boost: float) -> Json | None:
        return node.write(self, boost)

    def documents(self, statistics: FieldStatistics) -> int:
        raise NotImplementedError

    def frequency(self, stats: TermStats) -> int:
        raise NotImplementedError

    def idf(self, statistics: FieldStatistics, stats: TermStats) -> float:
        return idf(self.documents(statistics), self.frequency(stats) or 1)

    def scale(self, target: ScoredField) -> float:
        return 1.0


UNSCORED = Writer()


def boosted(clause: Json, boost: float) -> Json:
    return clause if boost == 1 else {"bool": {"must": clause, "boost": boost}}


class Nothing(Node):
    possible_shards, max_matches, leaves = 0, 0, 0

    def write(self, writer: Writer, boost: float) -> None:
        return None


NOTHING = Nothing()


class Verbatim(Node):
    """A clause that is sent as it is. It is never left out, so that the engine still refuses a faulty one."""

    per_shard = False

    def __init__(self, clause: Any, like: Node | None = None) -> None:
        self.clause = clause
        if like:
            self._match_like(like)
            self.rare_value_shards, self.leaves = like.rare_value_shards, max(like.leaves, 1)

    def write(self, writer: Writer, boost: float) -> Json:
        # An empty clause would read as no match. In a list, the engine gets to judge it.
        return boosted(self.clause or {"bool": {"must": [self.clause]}}, boost)


class Everything(Verbatim):
    per_shard = True

    def __init__(self) -> None:
        super().__init__({"match_all": {}})


class Opaque(Verbatim):
    """A clause that the compiler cannot follow."""

    opaque = needs_dfs = True

    def __init__(self, clause: Any) -> None:
        super().__init__(clause)
        self.may_match_differently = not matches_alike(clause)


class Filter(Node):
    """A clause whose score is not used. It is sent as written, unless each shard would read it differently."""

    per_shard = False

    def __init__(self, clause: Any, compiled: Node) -> None:
        self.clause, self.compiled = clause, compiled
        self._match_like(compiled)
        self.rare_value_shards, self.leaves = compiled.rare_value_shards, compiled.leaves
        self.expands, self.may_match_differently = compiled.expands, compiled.may_match_differently

    def write(self, writer: Writer, boost: float) -> Any:
        return (writer.unscored.child(self.compiled, 1) or MATCH_NONE) if self.expands else self.clause


class Boost(Node):
    def __init__(self, inner: Node, factor: float) -> None:
        self.inner, self.factor = inner, factor
        self._match_like(inner)
        self._inherit([inner])

    def write(self, writer: Writer, boost: float) -> Json | None:
        return writer.child(self.inner, boost * self.factor)


def weighted(node: Node, factor: float) -> Node:
    return node if factor == 1 else Boost(node, factor)


class Wrapper(Node):
    """A clause of the user's around compiled ones. `build` takes what those are written as."""

    def __init__(self, build: Callable[..., Json], main: Node, *others: Node) -> None:
        self.build = build
        self._match_like(main)
        self._inherit((main, *others))
        self.per_shard = False

    def write(self, writer: Writer, boost: float) -> Json:
        parts = (writer.child(part, 1) or MATCH_NONE for part in self.scoring_parts)
        return boosted(self.build(*(_NEVER_MATCHES if each is MATCH_NONE else each for each in parts)), boost)


class ScoreFunction(Wrapper):
    """It changes the scores of its main part's matches, and only those."""

    def write(self, writer: Writer, boost: float) -> Json:
        if not writer.without_functions:
            return super().write(writer, boost)
        main = writer.child(self.scoring_parts[0], boost) or MATCH_NONE
        return _NEVER_MATCHES if main is MATCH_NONE else main


class Named(Wrapper):
    def __init__(self, inner: Node, name: Any) -> None:
        super().__init__(lambda written: {"bool": {"must": written, "_name": name}}, inner)


class DisMax(Node):
    def __init__(self, options: Sequence[Node], tie_breaker: float) -> None:
        self.options, self.tie_breaker = options, tie_breaker
        self.possible_shards, self.max_matches = _shards_matching(options, 1), sum(each.max_matches for each in options)
        self._inherit(options)

    def write(self, writer: Writer, boost: float) -> Json | None:
        clauses = [clause for each in self.options if (clause := writer.child(each, boost))]
        if len(clauses) < 2:
            return clauses[0] if clauses else None
        return {"dis_max": {"queries": clauses, "tie_breaker": self.tie_breaker}}


class Bool(Node):
    def __init__(
        self,
        must: Sequence[Node] = (),
        should: Sequence[Node] = (),
        must_not: Sequence[Node] = (),
        filters: Sequence[Node] = (),
        min_should: int = 0,
    ) -> None:
        if must_not and not (must or should or filters):
            filters, min_should = [Everything()], 0
        self.must, self.should, self.must_not, self.filters = must, should, must_not, filters
        self.min_should = min_should if must or filters else max(min_should, 1)
        self.is_any_of = self.min_should == 1 and not (must or filters or must_not)
        if self.min_should:
            self.possible_shards = _shards_matching(should, self.min_should)
            self.max_matches = sum([each.max_matches for each in should])
        for each in (*must, *filters):
            self.possible_shards &= each.possible_shards
            self.max_matches = min(self.max_matches, each.max_matches)
        self._inherit((*must, *should), (*filters, *must_not))

    def write(self, writer: Writer, boost: float) -> Json | None:
        should = [clause for each in self.should if (clause := writer.child(each, boost))]
        if self.is_any_of:
            return {"bool": {"should": should}} if len(should) > 1 else should[0] if should else None
        must = [writer.child(each, boost) for each in self.must]
        filters = [writer.unscored.child(each, 1) for each in self.filters]
        if len(should) < self.min_should or any(each is None or each is MATCH_NONE for each in (*must, *filters)):
            if self.per_shard:
                return None
            # It matches nothing, but a part of it may have a name to report, or a fault for the engine to find.
            must = [each for each in must if each and each is not MATCH_NONE]
            filters = [*(each for each in filters if each and each is not MATCH_NONE), _NEVER_MATCHES]
        must_not = [clause for each in self.must_not if (clause := writer.unscored.child(each, 1))]
        if len(must) == 1 and not (should or filters or must_not):
            return must[0]
        parts = {"must": must, "should": should, "filter": filters, "must_not": must_not}
        written = parts | {"minimum_should_match": self.min_should}
        return {"bool": {key: part for key, part in written.items() if part}}


class Expansion(Bool):
    """The terms that one word stands for. To a parser they are one clause."""


def all_or_any(nodes: Sequence[Node], every: bool) -> Bool:
    return Bool(must=nodes) if every else Bool(should=nodes)


def with_min_should(node: Node, spec: Any) -> Node:
    """Apply `minimum_should_match`, which only a boolean query has."""
    if spec is None or type(node) is not Bool:
        return node
    return Bool(node.must, node.should, node.must_not, node.filters, min_should_of(spec, len(node.should)))


def min_should_of(spec: Any, optional: int) -> int:
    """How many of so many optional clauses must match. `2<75%` applies 75% where there are over two."""
    text = re.sub(r"\s*<\s*", "<", str(spec).strip())
    if "<" in text:
        min_should = optional
        for condition in text.split(" "):
            bound, _, rule = condition.partition("<")
            if optional <= int(bound):
                break
            min_should = min_should_of(rule, optional)
        return min_should
    if not (found := _SHARE.fullmatch(text)):
        raise NotCompiled
    number = int(found[1])
    count = optional * abs(number) // 100 if found[2] else abs(number)
    return max(optional - count, 0) if number < 0 else count


def _shards_matching(nodes: Sequence[Node], min_should: int) -> int:
    """The shards in which at least so many of the nodes can match."""
    if min_should == 1:
        shards = 0
        for node in nodes:
            shards |= node.possible_shards
        return shards
    if min_should > len(nodes):
        return 0
    at_least = [EVERY_SHARD] + [0] * min_should
    for node in nodes:
        for count in range(min_should, 0, -1):
            at_least[count] |= at_least[count - 1] & node.possible_shards
    return at_least[min_should]
