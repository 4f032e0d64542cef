"""Coverage and cost, as functions of arrays.

An `order` has a row for each query, which lists all shards, best first. A curve has an entry for each N from 1 to the
number of shards.
"""

from typing import NamedTuple

import numpy as np

from mico_os.text.counting import Array
from mico_os.training.relevance import Relevant


class Costs(NamedTuple):
    resource: Array  # documents in the searched shards, mean over queries
    latency: Array  # documents in the largest of them, mean over queries
    busiest: Array  # share of the queries that search the most searched shard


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
