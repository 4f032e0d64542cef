import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mico_os.dsl.vectors import ranking_search, searches_in, sole_search, with_neighbours
from mico_os.search.query import make_query

KNN = {"knn": {"embedding": {"vector": [1, 0.5], "k": 3}}}
KEYS = ["knn", "bool", "must", "should", "filter", "embedding", "vector", "k", "field", "query_vector", "query"]
KEYS += ["script_score", "script", "params", "source", "retriever", "num_candidates", "method_parameters"]
ANY_JSON = st.recursive(
    st.sampled_from([None, True, 0, 3, -1.5, "embedding", [1, 0.5], KNN]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=3),
    max_leaves=8,
)


@pytest.mark.parametrize(
    ("source", "space"),
    [
        ("1/(1.0 + l2Squared(params.query_value, doc['embedding']))", "l2"),
        ("1 / (1 + l2norm(params.query_value, 'embedding'))", "l2"),
        ("(cosineSimilarity(params.query_value, doc[params.field]) + 1.0) / 2.0", "cosine"),
        ("1.0 + cosineSimilarity(params['query_value'], 'embedding')", "cosine"),
        (
            "double value = dotProduct(params.query_value, 'embedding');\nreturn sigmoid(1, Math.E, -value);",
            "inner_product",
        ),
        ("l2norm(params.query_value, 'embedding')", None),
        ("1 - cosineSimilarity(params.query_value, 'embedding')", None),
        ("_score * (cosineSimilarity(params.query_value, 'embedding') + 1)", None),
    ],
)
def test_only_a_script_that_rises_with_nearness_is_a_vector_search(source, space):
    script = {"source": source, "params": {"query_value": [1, 0.5], "field": "embedding"}}
    found = sole_search({"script_score": {"query": {"match_all": {}}, "script": script}}, 10)
    assert (found and (found.field, found.vector, found.space)) == (space and ("embedding", [1, 0.5], space))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.dictionaries(st.sampled_from(["query", "knn", "retriever"]), ANY_JSON))
def test_any_body_is_read_and_what_is_found_can_be_written_and_replaced(body):
    query = make_query(None, body=body)
    if (search := query.facts.vector) and search.k:
        written = search.body(search.filters)
        assert ranking_search(written.get("query"), written, 10)[:4] == search[:4]
    if query.facts.joins_vectors:
        searches = searches_in(body)
        clause = with_neighbours(query.clause, searches, [[("a", 1.0)]] * len(searches))
        assert not make_query(None, body={"query": clause}).facts.knn_queries
