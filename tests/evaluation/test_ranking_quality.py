import random

import ir_measures
import numpy as np
import pytest
from scipy import stats

from mico_os.evaluation.ranking_quality import compare_quality, paired_interval, quality_of_rankings

REFERENCE = [ir_measures.nDCG @ 10, ir_measures.RR @ 10, ir_measures.R @ 10]


def test_each_querys_figures_are_those_of_ir_measures():
    draw, ids = random.Random(0), [f"d{number}" for number in range(40)]
    judgments = [{key: draw.randint(0, 3) for key in draw.sample(ids, draw.randint(1, 25))} for _ in range(200)]
    rankings = [draw.sample(ids, draw.randint(0, 20)) for _ in judgments]
    qrels = {str(row): grades for row, grades in enumerate(judgments)}
    run = {str(row): {key: 100.0 - at for at, key in enumerate(own)} for row, own in enumerate(rankings) if own}
    expected = np.zeros((200, 3))
    for each in ir_measures.iter_calc(REFERENCE, qrels, run):
        expected[int(each.query_id), REFERENCE.index(each.measure)] = each.value
    assert expected.any(axis=0).all()
    assert quality_of_rankings(rankings, judgments) == pytest.approx(expected)


@pytest.mark.parametrize("queries", [60, 2000])
def test_the_interval_is_near_that_of_a_paired_t_test(queries):
    draw = np.random.default_rng(0)
    theirs = draw.random(queries)
    ours = theirs + draw.normal(-0.02, 0.05, queries)
    low, high = stats.ttest_rel(ours, theirs).confidence_interval()
    assert paired_interval(ours, theirs) == pytest.approx([low, high], abs=0.1 * (high - low))
    assert paired_interval(ours, theirs) == paired_interval(ours, theirs)


def test_two_systems_are_compared_query_by_query():
    judgments = [{"a": 1}, {"b": 1}]
    ours, theirs = (quality_of_rankings(each, judgments) for each in ([["a"], ["a"]], [["a"], ["a", "b"]]))
    found = compare_quality(ours, theirs)
    assert found["mrr_at_10"] == 0.5
    assert found["against_exhaustive"]["mrr_at_10"] == {"exhaustive": 0.75, "difference": -0.25, "interval": [-0.5, 0]}
    assert compare_quality(ours[:0], theirs[:0])["ndcg_at_10"] is None
