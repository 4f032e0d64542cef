"""A bundle stores calibrations under the hash of a body's shape, with one weight for each routing signal in order.

The values here are those of release 755427d. If either changes, stored calibrations are lost or misread in silence.
"""

import zipfile
from pathlib import Path

import pytest

from mico_os.generations.connect import connect
from mico_os.generations.view import ViewCache
from mico_os.search.compile import LiveIndex, compile_query
from mico_os.search.query import make_query
from mico_os.search.route import DEFAULT_WEIGHTS, read_signals

DRILL = {"match": {"text": "drill"}}
BRAND = {"term": {"brand": "acme"}}
BOTH_FIELDS = {"query": "red drill", "fields": ["title^2", "text"]}
SHAPES = [
    ("75e57062", {"query": DRILL}),
    ("1b648048", {"query": {"bool": {"must": DRILL, "filter": BRAND}}, "post_filter": BRAND, "size": 3}),
    ("a538c8f3", {"query": {"bool": {"must": DRILL, "should": BRAND}}}),
    ("50276828", {"query": {"match": {"text": {"query": "drill", "operator": "and", "fuzziness": "AUTO"}}}}),
    ("f7555737", {"query": {"multi_match": BOTH_FIELDS | {"type": "cross_fields"}}}),
    ("fe951c90", {"query": {"function_score": {"query": DRILL, "field_value_factor": {"field": "price"}}}}),
    ("f2020bd0", {"query": {"dis_max": {"queries": [DRILL, {"simple_query_string": BOTH_FIELDS}]}}}),
    ("6e354154", {"query": {"bool": {"should": [{"match_all": {}}, {"range": {"price": {"gt": 1}}}]}}}),
    ("9f8f5f56", {"query": DRILL, "rescore": {"query": {"rescore_query": {"match_phrase": {"title": "red drill"}}}}}),
]
SIGNALS = [
    [-0.8, -1.208, -2.478, -1.784],
    [-2.362, -2.076, -2.745, -3.177],
    [-0.11, -2.773, -2.773, -1.473],
    [-0.861, -0.811, -1.72, -1.59],
    [-1.163, -0.562, -1.761, -1.633],
]


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stored")
    with zipfile.ZipFile(Path(__file__).with_name("format-3.zip")) as archive:
        archive.extractall(folder)
    engine = connect("stored", None, None, folder / "embedded")
    view = ViewCache(engine, 0).current()
    return lambda body: engine.run(compile_query(LiveIndex(engine, view), make_query(None, body=body), False))


@pytest.mark.parametrize(("shape", "body"), SHAPES)
def test_the_hash_of_a_shape(compiled, shape, body):
    assert compiled(body).shape == shape


def test_the_order_of_the_routing_signals(compiled):
    body = {"query": {"match": {"text": {"query": "red drill gutiar", "fuzziness": "AUTO"}}}}
    rows = read_signals(compiled(body), True).rows
    assert rows.tolist() == [pytest.approx(row, abs=2e-3) for row in SIGNALS]
    assert tuple(DEFAULT_WEIGHTS) == (1, 0, 0.5, 0, 0)
