"""How many documents of each shard match a query, at least and at most, from the term statistics alone.

A shard's matches of "any of these words" lie between its commonest word's documents and the sum over the words.
Where the words' documents are listed, they can be counted, which takes longer.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mico_os.generations.statistics import Statistics, TermStats, frequency_table
from mico_os.model.selection import marks_of
from mico_os.scoring.leaves import Term, TermGroup, TermLocation
from mico_os.scoring.listed_matches import listed_matches, listed_postings
from mico_os.scoring.nodes import Bool, Boost, DisMax, Everything, Node
from mico_os.text.counting import Array
from mico_os.text.postings import MOST_MERGED_POSTINGS, counts_by_shard


class Bounds(NamedTuple):
    """Each has one number for each shard."""

    lower: Array
    upper: Array


def match_bounds(node: Node, statistics: Statistics, by_lists: bool = False) -> Bounds:
    """They hold now: the writes since the statistics were taken are allowed for."""
    changes, shards = statistics.changes, len(statistics.sizes)
    if changes.are_unknown:
        lower, upper = np.zeros(shards), np.full(shards, np.inf)
    else:
        lower, upper = _AtBuild(statistics, MOST_MERGED_POSTINGS * by_lists).of(node)
        if changes.any:
            lower, upper = np.maximum(lower - changes.removed, 0), upper + changes.added
    if (possible := node.possible_shards & statistics.every_shard) != statistics.every_shard:
        upper = np.where(marks_of(possible, shards), upper, 0)
    return Bounds(lower, upper)


def postings_by_shard(node: Node, shards: int) -> Array:
    """The postings of a query's text terms."""
    terms, waiting = list[TermStats](), [node]
    for each in waiting:
        waiting += each.scoring_parts
        terms += each.term_stats
    return np.add.reduce(frequency_table(terms, shards))  # type: ignore[no-any-return]


class _AtBuild:
    """Bounds among the documents that were counted."""

    def __init__(self, statistics: Statistics, most_postings: float) -> None:
        self._postings_left = most_postings
        self._sizes, self._none = statistics.sizes, np.zeros(len(statistics.sizes))
        self._is_checked = statistics.changes.is_checked

    def of(self, node: Node) -> Bounds:
        if isinstance(node, TermLocation):
            return self._term(node)
        if (counts := self._counted(node)) is not None:
            return Bounds(counts, counts)
        if isinstance(node, Bool):
            return self._bool(node)
        if isinstance(node, DisMax):
            return self._any(node.options, 1)
        if isinstance(node, Everything):
            return Bounds(self._sizes, self._sizes)
        if node.matches_like:
            return self.of(node.matches_like)
        upper = np.minimum(self._sizes, node.max_matches)
        if isinstance(node, TermGroup) and node.max_matches < np.inf:
            for position in node.positions:
                upper = np.minimum(upper, self._table(position).sum(axis=0))
        return Bounds(self._none, upper)

    def _counted(self, node: Node) -> Array | None:
        if not self._postings_left or (postings := listed_postings(node)) > self._postings_left:
            return None
        self._postings_left -= postings
        return counts_by_shard(listed_matches(node), len(self._sizes))

    def _table(self, terms: Sequence[TermStats]) -> Array:
        return frequency_table(terms, len(self._sizes))

    def _term(self, node: TermLocation) -> Bounds:
        if node.max_matches == np.inf:  # the engine may make another term of its word
            return Bounds(self._none, self._sizes)
        counts = self._table([node.stats])[0]
        if not node.is_exact:
            return Bounds(self._none, counts)
        return Bounds(counts if isinstance(node, Term) else counts * self._is_checked, counts)

    def _any(self, nodes: Sequence[Node], min_should: int) -> Bounds:
        if len(nodes) < min_should:
            return Bounds(self._none, self._none)
        if len(nodes) == min_should:
            return self._all(list(map(self.of, nodes)))
        # Most queries are any of some words in some fields. Those are taken together, which is much quicker.
        words, others, waiting = list[Term](), list[Bounds](), list(nodes)
        for each in waiting:
            if type(each) is Term and each.is_exact and each.max_matches < np.inf:
                words.append(each)
            elif min_should == 1 and (isinstance(each, Boost | DisMax) or (isinstance(each, Bool) and each.is_any_of)):
                waiting += each.scoring_parts
            else:
                others.append(self.of(each))
        listed = [each for each in words if each.stats.postings is not None] if self._postings_left else []
        if min_should == 1 and len(listed) > 1 and (counts := self._counted(Bool(should=listed))) is not None:
            words, others = [each for each in words if each.stats.postings is None], [*others, Bounds(counts, counts)]
        table = self._table([each.stats for each in words])
        lower, upper = np.maximum.reduce(table, initial=0), np.add.reduce(table)
        for own_lower, own_upper in others:
            lower, upper = np.maximum(lower, own_lower), upper + own_upper
        if min_should > 1:
            lower, upper = self._none, upper // min_should
        return Bounds(lower, np.minimum(upper, self._sizes))

    def _all(self, parts: Sequence[Bounds]) -> Bounds:
        """At worst, each part fails on other documents than the rest."""
        lower, upper = parts[0]
        for own_lower, own_upper in parts[1:]:
            lower = np.maximum(lower + own_lower - self._sizes, 0) * self._is_checked
            upper = np.minimum(upper, own_upper)
        return Bounds(lower, upper)

    def _bool(self, node: Bool) -> Bounds:
        parts = [self.of(each) for each in (*node.must, *node.filters)]
        if node.min_should:
            parts.append(self._any(node.should, node.min_should))
        for lower, upper in map(self.of, node.must_not):
            parts.append(Bounds(np.maximum(self._sizes - upper, 0), self._sizes - lower * self._is_checked))
        return self._all(parts)
