"""Followers under the seeded scheduler of `tests/writes/test_simulation.py`.

MICO_OS_TEST_SIMULATIONS sets how many seeds run. A failure names its seed, for `FollowingScenario(seed).run()`.
"""

import collections
import os

import pytest

from mico_os.indexing.following.ledger import Ledger
from mico_os.indexing.following.mirror import Mirror
from tests.support.simulation.following import FollowingScenario
from tests.support.simulation.memory_engine import MemoryEngine

SEEDS = int(os.environ.get("MICO_OS_TEST_SIMULATIONS", 50))


def simulate(seeds):
    counts = collections.Counter()
    for seed in range(seeds):
        try:
            counts += FollowingScenario(seed).run()
        except Exception as error:
            error.add_note(f"seed {seed}")
            raise
    return counts


def test_a_copy_is_up_to_date_whenever_its_follower_says_so():
    counts = simulate(SEEDS)
    print(dict(counts))
    assert all(counts[each] > SEEDS / 20 for each in ("claim", "restart", "restore", "repair"))
    assert counts["build"] > SEEDS


def test_a_seed_repeats():
    assert FollowingScenario(1).run() == FollowingScenario(1).run()


@pytest.mark.parametrize(
    "fault",
    [
        (Ledger, "note_history", lambda *_: False),
        (MemoryEngine, "scan_ids", lambda *_: iter(())),
        (Mirror, "_audit", lambda _: None),
    ],
    ids=["no notice of restores", "no listing of the copy's ids", "no audit"],
)
def test_it_finds_a_follower_that_lacks_a_part(monkeypatch, fault):
    monkeypatch.setattr(*fault)
    with pytest.raises(AssertionError):
        simulate(100)
