"""Chooses a search setting from measured ones."""

from collections.abc import Sequence

from mico_os.evaluation.ranking_quality import QUALITY_NAMES
from mico_os.records import Json

MEASURES = {"exhaustive_coverage": "the exhaustive top 10", "link_coverage": "the logged documents"}

_GOALS = (0.95, 0.9, 0.8)
_DIAL_TOLERANCE = 0.02
_WORTHWHILE_COST = 0.7  # of an ordinary index's engine CPU. A smaller saving is within the error of its prediction


def leading_measure(queries: Json) -> str:
    """Exhaustive coverage, unless most queries match nothing, as in a log in another language than the documents."""
    few_match = queries["matched"] < min(queries["measured"] / 2, queries["linked"])
    return "link_coverage" if few_match else "exhaustive_coverage"


def fewest_shards(fixed: Sequence[Json], measure: str, goal: float) -> Json:
    """The first of the `fixed` settings to reach the goal. All shards reach any."""
    return next((row for row in fixed if row[measure] >= goal), fixed[-1])


def recommend(fixed: Sequence[Json], dialled: Sequence[Json], measure: str) -> Json:
    """The cheapest setting for the highest coverage that saves the engine enough work; else for the highest."""
    choices = [_reach(goal, fixed, dialled, measure) for goal in _GOALS]
    choice = next((row for row in choices if row["engine_cost"] <= _WORTHWHILE_COST), choices[0])
    name = "top" if "top" in choice else "coverage"
    return {
        "setting": {name: choice[name]},
        "measure": measure,
        "kept": choice[measure],
        **{cost: choice[cost] for cost in ("resource_cost", "postings_share", "engine_cost")},
        "worthwhile": choice["engine_cost"] <= _WORTHWHILE_COST,
        "loss": choice["engine_cost"] >= 1,
        **{name: choice.get(name) for name in (*QUALITY_NAMES, "against_exhaustive")},
    }


def _reach(goal: float, fixed: Sequence[Json], dialled: Sequence[Json], measure: str) -> Json:
    dial = next(row for row in dialled if row["coverage"] == goal)
    if dial[measure] < goal - _DIAL_TOLERANCE:
        return fewest_shards(fixed, measure, goal)
    return min(
        dial, fewest_shards(fixed, measure, dial[measure]), key=lambda row: (row["engine_cost"], row["resource_cost"])
    )
