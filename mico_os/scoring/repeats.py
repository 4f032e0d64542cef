"""One term that a disjunction asks for twice, with different counts: as itself, and as what a fuzzy word stands for.

Lucene joins equal terms into one clause and keeps the count of only one of them. If their boosts are equal, that is
the first. Otherwise the order of a hash table decides, which changes when a node restarts.
"""

from collections.abc import Iterator, Sequence

from mico_os.scoring.leaves import Term
from mico_os.scoring.nodes import Bool, Boost, DisMax, Named, Node


def join_repeated_terms(node: Node) -> bool:
    """Give the repeats the IDF that one index would. Returns whether one index's choice was arbitrary."""
    if not (node.expands and node.has_shard_boosts):
        return False
    arbitrary = any([join_repeated_terms(child) for child in node.scoring_parts])  # noqa: C419
    if isinstance(node, Bool) and node.min_should <= 1:
        options = node.should
    else:
        options = node.options if isinstance(node, DisMax) and node.tie_breaker == 1 else ()
    firsts: dict[tuple[str, str], tuple[Term, float]] = {}
    for term, boost in (found for option in options for found in _flattened(option)) if len(options) > 1 else ():
        first, first_boost = firsts.setdefault((term.target.name, term.stats.term), (term, boost))
        if term.idf != first.idf:
            term.idf, arbitrary = first.idf, arbitrary or boost != first_boost
    return arbitrary


def _disjuncts(node: Node) -> Sequence[Node]:
    """The clauses that Lucene lifts out of a node into the disjunction around it."""
    parts = [part for part in node.scoring_parts if part.leaves]
    if isinstance(node, Bool):
        is_plain = not (node.filters or node.must_not) and node.min_should <= 1
        return parts if is_plain and (not node.must or len(node.must) + len(node.should) == 1) else ()
    if isinstance(node, DisMax):
        return parts if node.tie_breaker == 1 or len(parts) == 1 else ()
    return parts if isinstance(node, Named) else ()


def _flattened(node: Node, factor: float = 1) -> Iterator[tuple[Term, float]]:
    """A boost keeps several clauses together, but passes to a single one."""
    if isinstance(node, Term):
        yield node, factor
    elif isinstance(node, Boost):
        yield from _flattened(node.inner, factor * node.factor)
    elif len(parts := _disjuncts(node)) == 1 or factor == 1:
        for part in parts:
            yield from _flattened(part, factor)
