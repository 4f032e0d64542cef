"""A compiled query: a tree that knows which shards can match it, and writes itself out for any of them.

It has the shape of the Lucene query that the engine would build, because `minimum_should_match` and the query string
parsers count that query's clauses.
"""

import math
import re
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from mico_os.generations.statistics import TermStats
from mico_os.records import Json
from mico_os.scoring.tokens import NotCompiled

if TYPE_CHECKING:
    from mico_os.scoring.writers import Writer

EVERY_SHARD = -1
MATCH_NONE: Json = {"match_none": {}}
_SHARE = re.compile(r"(-?\d+)(%?)")


class Node:
    holders = EVERY_SHARD  # the shards that can match
    rare = 0  # the shards that hold a rare value which it asks for, and which the router cannot know of
    max_matches = math.inf  # matches, at the time of the build
    leaves = 1
    scoring_parts: Sequence["Node"] = ()
    term_stats: Sequence[TermStats] = ()  # of a leaf, its text terms
    local = False  # its boosts differ from shard to shard
    copyable = True  # it may be written once for each shard, and left out where it cannot match
    opaque = False  # a part scores by statistics that we do not follow
    needs_dfs = False
    corrected = False  # a part scores a field whose k1 and b are set for each shard
    expands = False  # a part chooses among a field's terms, which each shard would do differently
    unsure = False  # it may match other documents than in one index
    drifting = False  # its scores may differ from one index's, even without DFS

    def write(self, writer: "Writer", boost: float) -> Json | None:
        """None where it matches nothing."""
        raise NotImplementedError

    def _inherit(self, scoring: Sequence["Node"], others: Sequence["Node"] = ()) -> None:
        self.leaves, self.scoring_parts = 0, scoring
        for child in (*scoring, *others):
            self.leaves += child.leaves
            self.copyable &= child.copyable
            self.expands |= child.expands
            self.unsure |= child.unsure
        for child in scoring:
            self.rare |= child.rare
            self.local |= child.local
            self.opaque |= child.opaque
            self.needs_dfs |= child.needs_dfs
            self.corrected |= child.corrected
            self.drifting |= child.drifting
        self.rare &= self.holders


def boosted(clause: Json, boost: float) -> Json:
    return clause if boost == 1 else {"bool": {"must": clause, "boost": boost}}


class Nothing(Node):
    holders, max_matches, leaves = 0, 0, 0

    def write(self, writer: "Writer", boost: float) -> None:
        return None


NOTHING = Nothing()


class Verbatim(Node):
    """A clause that is sent as it is. It is never left out, so that the engine still refuses a faulty one."""

    copyable = False

    def __init__(self, clause: Any, like: Node | None = None) -> None:
        self.clause = clause
        if like:
            self.holders, self.rare, self.max_matches, self.leaves = (
                like.holders,
                like.rare,
                like.max_matches,
                max(like.leaves, 1),
            )

    def write(self, writer: "Writer", boost: float) -> Json:
        # An empty clause would read as no match. In a list, the engine gets to judge it.
        return boosted(self.clause or {"bool": {"must": [self.clause]}}, boost)


class Everything(Verbatim):
    copyable = True

    def __init__(self) -> None:
        super().__init__({"match_all": {}})


class Opaque(Verbatim):
    opaque = needs_dfs = True

    def __init__(self, clause: Any) -> None:
        super().__init__(clause)
        # Such clauses choose terms by what a shard holds, so even as filters they may match otherwise.
        self.unsure = any(sign in repr(clause) for sign in ("fuzz", "~", "phrase_prefix", "more_like_this", "knn"))


class Filter(Node):
    """A clause whose score is not used. It is sent as written, unless each shard would read it differently."""

    copyable = False

    def __init__(self, clause: Any, compiled: Node) -> None:
        self.clause, self.compiled = clause, compiled
        self.holders, self.rare, self.max_matches = compiled.holders, compiled.rare, compiled.max_matches
        self.leaves, self.expands, self.unsure = compiled.leaves, compiled.expands, compiled.unsure

    def write(self, writer: "Writer", boost: float) -> Any:
        return (writer.unscored.child(self.compiled, 1) or MATCH_NONE) if self.expands else self.clause


class Boost(Node):
    def __init__(self, inner: Node, factor: float) -> None:
        self.inner, self.factor, self.holders, self.max_matches = inner, factor, inner.holders, inner.max_matches
        self._inherit([inner])

    def write(self, writer: "Writer", boost: float) -> Json | None:
        return writer.child(self.inner, boost * self.factor)


def weighted(node: Node, factor: float) -> Node:
    return node if factor == 1 else Boost(node, factor)


class Wrapper(Node):
    """A clause of the user's around compiled ones. `build` takes what those are written as."""

    def __init__(self, build: Callable[..., Json], main: Node, *others: Node) -> None:
        self.build, self.holders, self.max_matches = build, main.holders, main.max_matches
        self._inherit((main, *others))
        self.copyable = False

    def write(self, writer: "Writer", boost: float) -> Json:
        return boosted(self.build(*(writer.child(part, 1) or MATCH_NONE for part in self.scoring_parts)), boost)


class Named(Wrapper):
    def __init__(self, inner: Node, name: Any) -> None:
        super().__init__(lambda written: {"bool": {"must": written, "_name": name}}, inner)


class Best(Node):
    """`dis_max`."""

    def __init__(self, options: Sequence[Node], tie_breaker: float) -> None:
        self.options, self.tie_breaker = options, tie_breaker
        self.holders, self.max_matches = _held_by(options, 1), sum(each.max_matches for each in options)
        self._inherit(options)

    def write(self, writer: "Writer", boost: float) -> Json | None:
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
        least: int = 0,
    ) -> None:
        if must_not and not (must or should or filters):
            filters, least = [Everything()], 0
        self.must, self.should, self.must_not, self.filters = must, should, must_not, filters
        self.least = least if must or filters else max(least, 1)
        if self.least:
            self.holders, self.max_matches = _held_by(should, self.least), sum([each.max_matches for each in should])
        for each in (*must, *filters):
            self.holders &= each.holders
            self.max_matches = min(self.max_matches, each.max_matches)
        self._inherit((*must, *should), (*filters, *must_not))

    def write(self, writer: "Writer", boost: float) -> Json | None:
        child = writer.child
        should = [clause for each in self.should if (clause := child(each, boost))]
        if len(should) < self.least:
            return None
        if not (self.must or self.filters or self.must_not) and self.least == 1:
            return should[0] if len(should) == 1 else {"bool": {"should": should}}
        must = [child(each, boost) for each in self.must]
        filters = [writer.unscored.child(each, 1) for each in self.filters]
        if None in must or None in filters:
            return None
        must_not = [clause for each in self.must_not if (clause := writer.unscored.child(each, 1))]
        if len(must) == 1 and not (should or filters or must_not):
            return must[0]
        parts = {"must": must, "should": should, "filter": filters, "must_not": must_not}
        return {"bool": {key: part for key, part in (parts | {"minimum_should_match": self.least}).items() if part}}


class Expansion(Bool):
    """The terms that one word stands for. To a parser they are one clause."""


def all_or_any(nodes: Sequence[Node], every: bool) -> Bool:
    return Bool(must=nodes) if every else Bool(should=nodes)


def with_least(node: Node, spec: Any) -> Node:
    """Apply `minimum_should_match`, which only a boolean query has."""
    if spec is None or type(node) is not Bool:
        return node
    return Bool(node.must, node.should, node.must_not, node.filters, least_of(spec, len(node.should)))


def least_of(spec: Any, optional: int) -> int:
    """How many of so many optional clauses must match. `2<75%` applies 75% where there are over two."""
    text = re.sub(r"\s*<\s*", "<", str(spec).strip())
    if "<" in text:
        least = optional
        for condition in text.split(" "):
            bound, _, rule = condition.partition("<")
            if optional <= int(bound):
                break
            least = least_of(rule, optional)
        return least
    if not (found := _SHARE.fullmatch(text)):
        raise NotCompiled
    number = int(found[1])
    count = optional * abs(number) // 100 if found[2] else abs(number)
    return max(optional - count, 0) if number < 0 else count


def _held_by(nodes: Sequence[Node], least: int) -> int:
    """The shards in which at least so many of the nodes can match."""
    if least == 1:
        holders = 0
        for node in nodes:
            holders |= node.holders
        return holders
    if least > len(nodes):
        return 0
    at_least = [EVERY_SHARD] + [0] * least
    for node in nodes:
        for count in range(least, 0, -1):
            at_least[count] |= at_least[count - 1] & node.holders
    return at_least[least]
