"""The load that a log predicts, and the replicas that a load gets."""

import random

import pytest

import mico_os
from mico_os.indexing.replicas.load import load_between
from mico_os.indexing.replicas.plan import plan_replicas
from mico_os.training import expected_load


@pytest.mark.parametrize("seed", range(40))
def test_a_plan_keeps_its_limits_and_follows_the_load(seed):
    rng = random.Random(seed)
    load = [rng.paretovariate(1.2) * (rng.random() < 0.9) for _ in range(rng.randint(1, 40))]
    least, room = rng.randint(0, 2), rng.choice([None, 0, 3])
    most, fixed = least + rng.randint(0, 5), {0: rng.randint(0, 9)} if rng.random() < 0.5 else {}
    plan = plan_replicas(load, least, most, fixed=fixed, room=room)
    free = sorted((load[shard], plan[shard]) for shard in range(len(load)) if shard not in fixed)
    numbers = [number for _, number in free]
    assert all(plan[shard] == number for shard, number in fixed.items())
    assert numbers == sorted(numbers) and all(least <= number <= most for number in numbers)
    assert sum(numbers) - least * len(free) <= min((least + 1) * len(free) / 2, 1000 if room is None else room)
    assert plan_replicas(load, least, most, current=plan, fixed=fixed, room=room) == plan


def test_even_load_gets_nothing_and_a_small_shift_moves_nothing():
    assert plan_replicas([0] * 4, 1, 5) == plan_replicas([1, 1.1, 0.9, 1], 1, 5) == [1] * 4
    assert plan_replicas([9, 1, 1, 1], 1, 3) == [3, 1, 1, 1]
    assert (
        plan_replicas([1.3, 1, 1, 1], 1, 3, current=[2, 1, 1, 1]) == [2, 1, 1, 1] != plan_replicas([1.3, 1, 1, 1], 1, 3)
    )
    assert plan_replicas([1, 9, 1, 1], 1, 3, current=[3, 1, 1, 1]) == [1, 3, 1, 1]


def test_a_counter_that_started_again_still_counts():
    load = load_between({"0 a": 50, "1 a": 90, "1 gone": 7}, {"0 a": 80, "1 a": 4, "1 b": 6}, 2, {"a": "first"})
    assert (load.visits, load.shards, load.copies, load.nodes) == (40, [0.75, 0.25], [1, 2], {"first": 0.85, "b": 0.15})


@pytest.mark.parametrize("form", ["rows", "counts", "queries"])
def test_a_query_counts_as_often_as_it_was_asked(planted, form, monkeypatch):
    monkeypatch.setattr(expected_load, "_MOST_FREQUENT", 50)
    hot, repeats = planted.log[0], 3 * len(planted.log)
    log = [each | {"count": 1} for each in planted.log] + [hot | {"count": repeats}]
    log = log if form == "counts" else planted.log + [hot] * repeats
    if form == "queries":
        log = [each["query"] for each in log]
    model = mico_os.train(planted.docs, log, shards=4, method="balanced-kmeans")
    assert model.summary["load"][model.select(hot["query"])[0]] == pytest.approx(0.75 + 0.25 / 4, abs=0.04)
