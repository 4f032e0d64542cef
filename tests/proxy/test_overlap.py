"""The controller that holds the overlap."""

import random
from statistics import fmean

import pytest

from mico_os.proxy.sampling.coverage import CoverageController
from mico_os.proxy.sampling.sampler import TIE_DEPTH, kept_share
from mico_os.search.result import Hit


def overlaps(controller, misses, searches):
    """Against a router that misses so many times what it is asked to. None where the source answered."""
    rng, found = random.Random(0), []
    for _ in range(searches):
        kept = sum(rng.random() > misses(controller.coverage) for _ in range(10)) / 10
        found.append(None if controller.is_exhausted else kept)
        if controller.wants_sample(0.02):
            controller.note(kept)
    return found


@pytest.mark.parametrize("factor", [1, 3, 10])
def test_a_router_that_overrates_itself_is_brought_to_the_target(factor):
    random.seed(0)
    found = overlaps(CoverageController(0.95, is_calibrated=False), lambda coverage: factor * (1 - coverage), 5000)
    assert fmean(found[:300]) > 0.935
    assert 0.945 < fmean(found) < 0.97


def test_where_nothing_helps_the_source_answers_until_it_does():
    random.seed(0)
    controller = CoverageController(0.95, is_calibrated=True)
    assert overlaps(controller, lambda _: 0.3, 500)[100:].count(None) > 390
    assert overlaps(controller, lambda _: 0, 5000)[-1] == 1


def test_hits_that_tie_in_the_source_count_as_kept():
    def theirs(scores):
        return [{"_id": str(at), "_score": score} for at, score in enumerate(scores)]

    def ours(*pairs):
        return [Hit(key, score, {}, 0, {}) for key, score in pairs]

    assert kept_share(ours(("0", 9), ("3", 5)), theirs([9, 7, 6, 5]), 2) == 0.5
    assert kept_share(ours(("0", 9), ("3", 7)), theirs([9, 7, 7, 7]), 2) == 1
    assert kept_share(ours(("0", 9), ("far", 7.05)), theirs([9] + [7] * (1 + TIE_DEPTH)), 2) == 1
    assert kept_share(ours(("0", 9), ("far", 7.05)), theirs([9, 7] + [3] * TIE_DEPTH), 2) == 0.5


def test_samples_grow_rare_once_the_overlap_has_settled():
    random.seed(0)
    controller, samples = CoverageController(0.95, is_calibrated=True), []
    for _ in range(100_000):
        samples.append(controller.wants_sample(None))
        if samples[-1]:
            controller.note(0.95)
    assert sum(samples[:2000]) > 40 and 50 < sum(samples[50_000:]) < 150


def test_a_worker_takes_over_what_anothers_samples_have_taught():
    other = CoverageController(0.95, is_calibrated=True)
    sampled = CoverageController(0.95, is_calibrated=True, publish=other.take_over)
    sampled.note(0.9)
    assert other.coverage == sampled.coverage > 0.95 == sampled.steady(0.95)
    sampled.note(0)
    assert other.steady(0.95) == sampled.coverage
