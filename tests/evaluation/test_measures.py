import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mico_os.evaluation import measures
from mico_os.training.relevance import Relevant, steps_of

# Six documents in shards of 3, 2 and 1. Query 0 visits shards 0, 1, 2, and query 1 visits 2, 0, 1.
ASSIGNMENT = np.array([0, 0, 0, 1, 1, 2])
SIZES = np.array([3, 2, 1])
ORDER = np.array([[0, 1, 2], [2, 0, 1]])
STEPS = steps_of(ORDER)


def links(*pairs):
    return Relevant.from_links(*np.array(pairs).T, 2)


def test_coverage_is_a_mean_over_queries_not_over_links():
    # Query 0 finds 2, 3 and 4 of its 4. Query 1 finds its one document last.
    relevant = links((0, 0), (0, 1), (0, 3), (0, 5), (1, 4))
    assert measures.coverage_curve(relevant, STEPS, ASSIGNMENT) == pytest.approx([0.25, 0.375, 1])


def test_a_repeated_link_counts_once_and_a_query_without_links_not_at_all():
    relevant = links((0, 0), (0, 0), (0, 0), (0, 5))
    assert measures.coverage_curve(relevant, STEPS, ASSIGNMENT) == pytest.approx([0.5, 0.5, 1])
    np.testing.assert_equal(measures.coverage_by_query(relevant, STEPS < 1, ASSIGNMENT), [0.5, np.nan])


def test_a_tied_document_stands_in_for_the_last_but_not_for_a_better_one():
    # The page holds 2. Document 5 leads; 3, 0 and 1 tie for second place; 4 is worse.
    positions = np.array([[5, 3, 0, 1, 4], [-1] * 5])
    relevant = Relevant.from_ranking(positions, np.array([[9.0, 4, 4, 4, 1], [0] * 5]), 2)
    assert relevant.query_count == 1
    assert measures.coverage_curve(relevant, STEPS, ASSIGNMENT) == pytest.approx([0.5, 0.5, 1])


def test_a_query_with_few_matches_wants_only_those():
    relevant = Relevant.from_ranking(np.array([[0, 3, -1], [5, -1, -1]]), np.array([[2.0, 1, 0], [7, 0, 0]]), 10)
    assert measures.coverage_curve(relevant, STEPS, ASSIGNMENT) == pytest.approx([0.75, 1, 1])


def test_costs():
    costs = measures.cost_curves(ORDER, SIZES)
    assert costs.resource.tolist() == [(3 + 1) / 2, (5 + 4) / 2, 6]
    assert costs.latency.tolist() == [(3 + 1) / 2, 3, 3]
    assert costs.busiest.tolist() == [0.5, 1, 1]


def test_costs_of_a_different_choice_for_each_query():
    searched = np.array([[False, True, True], [False, False, True]])
    assert measures.selection_costs(searched, SIZES) == ((3 + 1) / 2, (2 + 1) / 2, 1)


@pytest.mark.parametrize(("budget", "coverage"), [(0.1, 0.3), (0.2, 0.6), (0.3, 0.7), (1, 1)])
def test_equal_cost_reads_between_the_neighbouring_counts(budget, coverage):
    assert measures.coverage_at_cost(np.array([0.2, 0.4, 1]), np.array([0.6, 0.8, 1]), budget) == pytest.approx(
        coverage
    )


@settings(derandomize=True, max_examples=150, deadline=None)
@given(
    st.lists(st.tuples(st.integers(1, 4), st.integers(0, 3)), min_size=1, max_size=8),
    st.permutations(range(4)),
    st.integers(1, 4),
)
def test_exhaustive_coverage_is_the_best_overlap_with_any_correct_page(documents, order, size):
    scores, assignment = np.array(sorted(documents, key=lambda pair: -pair[0])).T
    relevant = Relevant.from_ranking(np.arange(len(scores))[None], scores[None].astype(float), size)
    size = min(size, len(scores))
    pages = [list(page) for page in itertools.combinations(range(len(scores)), size)]
    correct = [page for page in pages if scores[page].sum() == scores[:size].sum()]
    steps = steps_of(np.array([order]))
    for top in range(1, 5):
        expected = max(np.isin(assignment[page], order[:top]).mean() for page in correct)
        assert measures.coverage_curve(relevant, steps, assignment)[top - 1] == pytest.approx(expected)
        assert measures.coverage_by_query(relevant, steps < top, assignment)[0] == pytest.approx(expected)
