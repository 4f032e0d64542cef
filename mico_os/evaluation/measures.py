"""Coverage and cost, as functions of arrays.

An `order` has a row for each query, which lists all shards, best first. A curve has an entry for each N from 1 to the
number of shards.
"""

from typing import NamedTuple

import numpy as np

from mico_os.text.counting import Array

# The engine keeps scores in single precision, so smaller differences are no differences.
_TIE_TOLERANCE = 1e-6


class Relevant(NamedTuple):
    """The documents that queries should find, one entry a pair.

    Query q wants `wanted[q]` documents: all of its entries that are not `tied`, and any tied ones for the rest.
    """

    queries: Array
    documents: Array
    tied: Array
    wanted: Array

    @classmethod
    def from_links(cls, queries: Array, documents: Array, query_count: int) -> "Relevant":
        pairs = np.unique(queries.astype(np.int64) << 32 | documents)
        return cls(
            pairs >> 32, pairs & 0xFFFFFFFF, np.zeros(len(pairs), bool), np.bincount(pairs >> 32, minlength=query_count)
        )

    @classmethod
    def from_ranking(cls, positions: Array, scores: Array, size: int) -> "Relevant":
        """The first `size` of each row, which is padded with -1. Any hit that ties with the last may stand in."""
        found = positions >= 0
        wanted = np.minimum(found.sum(axis=1), size)
        last = np.take_along_axis(scores, np.maximum(wanted - 1, 0)[:, None], axis=1)
        queries, places = np.nonzero(found & (scores >= last * (1 - _TIE_TOLERANCE)))
        tied = scores[queries, places] <= last[queries, 0] * (1 + _TIE_TOLERANCE)
        return cls(queries, positions[queries, places], tied, wanted)

    @property
    def query_count(self) -> int:
        """How many queries want anything. The others count in no coverage."""
        return int(np.count_nonzero(self.wanted))

    def arrivals(self, steps: Array, assignment: Array) -> tuple[Array, Array]:
        """For each wanted document, its query and the step that finds it. Query q searches shard z at `steps[q, z]`."""
        found_at = steps[self.queries, assignment[self.documents]]
        by_need = np.lexsort((found_at, self.tied, self.queries))
        queries = self.queries[by_need]
        needed = np.arange(len(queries)) - np.searchsorted(queries, queries) < self.wanted[queries]
        return queries[needed], found_at[by_need][needed]


class Costs(NamedTuple):
    resource: Array  # documents in the searched shards, mean over queries
    latency: Array  # documents in the largest of them, mean over queries
    busiest: Array  # share of the queries that search the most searched shard


def steps_of(order: Array) -> Array:
    """Where each shard stands in each query's order."""
    steps = np.empty_like(order)
    np.put_along_axis(steps, order, np.arange(order.shape[1], dtype=order.dtype), axis=1)
    return steps


def coverage_curve(relevant: Relevant, steps: Array, assignment: Array) -> Array:
    queries, found_at = relevant.arrivals(steps, assignment)
    gains = np.cumsum(np.bincount(found_at, 1 / relevant.wanted[queries], steps.shape[1]))
    curve: Array = gains / gains[-1]
    return curve


def coverage_by_query(relevant: Relevant, searched: Array, assignment: Array) -> Array:
    """Each query's coverage by the shards marked in its row of `searched`; NaN where it wants nothing."""
    queries, missed = relevant.arrivals(~searched, assignment)
    found = np.bincount(queries[~missed], minlength=len(searched))
    return np.where(relevant.wanted > 0, found / np.maximum(relevant.wanted, 1), np.nan)


def cost_curves(order: Array, sizes: Array) -> Costs:
    largest, load = np.zeros(len(order), np.int64), np.zeros(len(sizes), np.int64)
    points = []
    for shards in order.T:
        load += np.bincount(shards, minlength=len(sizes))
        np.maximum(largest, sizes[shards], out=largest)
        points.append((load @ sizes, largest.sum(), load.max()))
    return Costs(*np.array(points).T / len(order))


def selection_costs(searched: Array, sizes: Array) -> tuple[float, float, float]:
    """The three `Costs` of the shards marked in `searched`."""
    load = searched.mean(axis=0)
    largest = np.max(np.broadcast_to(sizes, searched.shape), axis=1, where=searched, initial=0)
    return float(load @ sizes), float(largest.mean()), float(load.max())


def coverage_at_cost(costs: Array, coverages: Array, budget: float) -> float:
    """What a mean cost of `budget` buys, if some queries search N shards and the others N + 1. N may be 0."""
    return float(np.interp(budget, np.append(0, costs), np.append(0, coverages)))
