import numpy as np
import pytest

from mico_os.assessment import kinds
from mico_os.assessment.saving import combined
from mico_os.assessment.traffic import Traffic
from mico_os.evaluation.replay.turns import Ratio, ratio_of_sums


def test_the_interval_of_a_ratio_holds_the_true_one_nineteen_times_in_twenty():
    rng, held = np.random.default_rng(0), 0
    for _ in range(400):
        work = rng.uniform(0.5, 1.5, 8)
        ratio = ratio_of_sums(2 * work * rng.normal(1, 0.15, 8), work * rng.normal(1, 0.15, 8))
        held += ratio.low < 2 < ratio.high
    assert 0.91 < held / 400 < 0.99


def test_a_precise_measurement_outweighs_the_estimate_and_a_noisy_one_does_not():
    estimate = Ratio(2, 1.5, 2.67)
    on_quiet, on_busy = (combined(estimate, each, 0) for each in (Ratio(1, 0.97, 1.03), Ratio(1, 0.1, 10)))
    assert (on_quiet.value < 1.15, on_quiet.high > 1.4, on_busy.value) == (True, True, pytest.approx(2, rel=0.03))


def test_what_is_held_out_has_the_traffics_mix_and_is_not_trained_on():
    def search(text, **rest):
        return kinds.classified({"query": {"match": {"text": text}}, **rest}, False, False)

    searches = [(search(f"rare {n}"), 1) for n in range(600)] + [(search("head", sort=["price"]), 2400)]
    traffic = Traffic(searches, None, True, True, None)
    held_out = traffic.held_out()
    assert (len(held_out), sum(each.kind == kinds.SORTED for each in held_out)) == (1000, 800)
    trained_on = traffic.to_train_on(held_out)["bodies"]
    assert len(trained_on) == 400 and not any(each.body in trained_on for each in held_out)
