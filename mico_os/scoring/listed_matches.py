"""The very documents that match a query, where the statistics list those of each of its terms."""

import math
from collections.abc import Sequence

from mico_os.scoring.leaves import TermLocation
from mico_os.scoring.nodes import Bool, DisMax, Everything, Node
from mico_os.text.counting import Array
from mico_os.text.postings import are_in, held_by


def listed_postings(node: Node) -> float:
    """How many `listed_matches` would merge. Infinity where it cannot tell the matches."""
    if isinstance(node, TermLocation):
        is_listed = node.is_exact and node.max_matches < math.inf and node.stats.postings is not None
        return node.stats.documents if is_listed else math.inf
    if isinstance(node, DisMax):
        return sum(map(listed_postings, node.options)) if node.options else math.inf
    if not isinstance(node, Bool):
        return listed_postings(node.matches_like) if node.matches_like else math.inf
    required, optional = _required(node), node.should if node.min_should else ()
    if not (required or optional) or len(optional) < node.min_should:
        return math.inf
    # The lists of a conjunction are only searched for the documents of its shortest, however long they are.
    sizes = [listed_postings(each) for each in required] + [sum(map(listed_postings, optional))] * bool(optional)
    looked_up = [each for each in (*required, *node.must_not) if _is_one_list(each)]
    merged = sum(sizes) + sum(map(listed_postings, node.must_not))
    return merged if merged == math.inf else merged - sum(map(listed_postings, looked_up)) + min(sizes)


def listed_matches(node: Node) -> Array:
    """At the time of the build. Only for a node whose `listed_postings` are finite."""
    if isinstance(node, TermLocation):
        assert node.stats.postings is not None
        return node.stats.postings
    if isinstance(node, DisMax):
        return _any(node.options, 1)
    if not isinstance(node, Bool):
        assert node.matches_like
        return listed_matches(node.matches_like)
    parts = list(map(listed_matches, _required(node)))
    parts += [_any(node.should, node.min_should)] if node.min_should else []
    matches = held_by(parts, len(parts))
    for each in node.must_not:
        matches = matches[~are_in(matches, listed_matches(each))]
    return matches


def _any(nodes: Sequence[Node], min_should: int) -> Array:
    """Nested disjunctions are merged all at once."""
    lists, waiting = [], list(nodes)
    for each in waiting:
        if min_should == 1 and (isinstance(each, DisMax) or (isinstance(each, Bool) and each.is_any_of)):
            waiting += each.scoring_parts
        else:
            lists.append(listed_matches(each))
    return held_by(lists, min_should)


def _unwrapped(node: Node) -> Node:
    return _unwrapped(node.matches_like) if node.matches_like else node


def _is_one_list(node: Node) -> bool:
    return isinstance(_unwrapped(node), TermLocation)


def _required(node: Bool) -> list[Node]:
    return [each for each in (*node.must, *node.filters) if not isinstance(_unwrapped(each), Everything)]
