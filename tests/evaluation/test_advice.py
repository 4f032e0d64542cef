import pytest

from mico_os.evaluation.advice import leading_measure, recommend

MEASURE = "exhaustive_coverage"


def costs(engine):
    """Few documents are searched throughout, so that they decide nothing."""
    return {"engine_cost": engine, "postings_share": 0.5, "resource_cost": 0.01}


def advice(fixed, dialled):
    """`fixed` holds the coverage of 1 to 10 even shards, and `dialled` (coverage, cost) at 0.8, 0.9 and 0.95."""
    by_top = [{"top": at + 1, MEASURE: kept, **costs((at + 1) / 10)} for at, kept in enumerate(fixed)]
    by_coverage = [
        {"coverage": asked, MEASURE: kept, **costs(cost)}
        for asked, (kept, cost) in zip((0.8, 0.9, 0.95), dialled, strict=True)
    ]
    result = recommend(by_top, by_coverage, MEASURE)
    return result["setting"], result["worthwhile"]


STEEP = [0.6, 0.85, 0.92, 0.96, 0.97, 0.98, 0.99, 1, 1, 1]
FLAT = [top / 10 for top in range(1, 11)]


@pytest.mark.parametrize(
    ("fixed", "dialled", "expected"),
    [
        (STEEP, [(0.8, 0.15), (0.9, 0.22), (0.94, 0.3)], ({"coverage": 0.95}, True)),
        (STEEP, [(0.8, 0.15), (0.9, 0.22), (0.95, 0.45)], ({"top": 4}, True)),
        (STEEP, [(0.6, 0.1), (0.7, 0.12), (0.8, 0.15)], ({"top": 4}, True)),
        (FLAT, [(0.8, 0.3), (0.9, 0.45), (0.95, 0.75)], ({"coverage": 0.9}, True)),
        (FLAT, [(0.8, 0.8), (0.9, 0.9), (0.95, 0.95)], ({"coverage": 0.95}, False)),
    ],
    ids=["dial is cheaper", "fixed is cheaper", "dial falls short", "only a lower goal pays", "nothing pays"],
)
def test_recommendation(fixed, dialled, expected):
    assert advice(fixed, dialled) == expected


@pytest.mark.parametrize(
    ("matched", "linked", "expected"), [(90, 100, MEASURE), (20, 100, "link_coverage"), (20, 0, MEASURE)]
)
def test_links_lead_only_where_most_queries_match_nothing(matched, linked, expected):
    assert leading_measure({"measured": 100, "matched": matched, "linked": linked}) == expected
