"""Sums up one candidate's runs as means and standard deviations."""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from mico_os.evaluation.advice import MEASURES, recommend
from mico_os.evaluation.measures import coverage_at_cost
from mico_os.records import Json

_SETTINGS = ("top", "coverage")


def summarise_runs(runs: Sequence[Json], budgets: Sequence[float]) -> Json:
    """`runs` are results of `evaluate`, each with its `training_cpu_seconds`."""
    figures = [
        {
            "training_cpu_seconds": run["training_cpu_seconds"],
            "size_skew": max(run["sizes"]) * run["shards"] / run["documents"],
            "by_top": run["by_top"],
            "by_coverage": run["by_coverage"],
            "by_cost": [_at_cost(run["by_top"], budget) for budget in budgets],
        }
        for run in runs
    ]
    summary: Json = _spread(figures)
    for row, budget in zip(summary["by_cost"], budgets, strict=True):
        row["resource_cost"] = budget
    shown = ("sizes", "first_choice_load", "load", "topics", "recommendation")
    return summary | {"first_seed": {name: runs[0][name] for name in shown}}


def recommend_candidate(candidates: Sequence[Json], measure: str) -> Json:
    """The candidate that covers most at equal cost, over all budgets, and how to search it."""
    best = max(candidates, key=lambda candidate: sum(row[measure]["mean"] for row in candidate["by_cost"]))
    fixed = [row | row["client"] for row in means_of(best["by_top"])]
    return {"name": best["name"], **recommend(fixed, means_of(best["by_coverage"]), measure)}


def _at_cost(fixed: Sequence[Json], budget: float) -> Json:
    def column(name: str) -> Any:
        return np.array([row[name] for row in fixed])

    return {
        measure: None
        if fixed[0][measure] is None
        else coverage_at_cost(column("resource_cost"), column(measure), budget)
        for measure in MEASURES
    }


def _spread(values: Sequence[Any]) -> Any:
    """Values of one shape become that shape, with a mean and a deviation for each figure."""
    first = values[0]
    if isinstance(first, dict):
        return {
            name: first[name] if name in _SETTINGS else _spread([value[name] for value in values]) for name in first
        }
    if isinstance(first, list):
        return [_spread(column) for column in zip(*values, strict=True)]
    if first is None:
        return None
    return {"mean": statistics.fmean(values), "deviation": statistics.stdev(values) if len(values) > 1 else None}


def means_of(value: Any) -> Any:
    """Undoes `_spread`, and keeps the means."""
    if isinstance(value, list):
        return list(map(means_of, value))
    if not isinstance(value, dict):
        return value
    if value.keys() == {"mean", "deviation"}:
        return value["mean"]
    return {name: means_of(each) for name, each in value.items()}
