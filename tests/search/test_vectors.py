"""Nearest neighbours, and Elasticsearch 9."""

import random

import pytest

import mico_os
from tests.support.shop import QUERIES, TOPICS, catalogue

VECTOR = [0.2, 0.5, 0.9]
KNN = {"field": "vector", "query_vector": VECTOR, "k": 7, "num_candidates": 200}
TOOLS = {"term": {"topic.keyword": "tools"}}


def copied(place, model, vector, settings=None):
    rng = random.Random(0)
    documents = [each | {"vector": [rng.random() for _ in VECTOR]} for each in catalogue(100)]
    source = place.ordinary(
        documents, definition={"settings": settings or {}, "mappings": {"properties": {"vector": vector}}}
    )
    mico_os.index(source, from_index=source, model=model, **place.where)
    return source


def assert_same(place, source, body, **options):
    result, expected = place.client(source).search(body=body, **options), place.call("POST", f"/{source}/_search", body)
    ranks = [[hit["_score"] or hit["sort"][0] for hit in each["hits"]["hits"]] for each in (result.raw, expected)]
    assert ranks[0] == pytest.approx(ranks[1], rel=2e-5)
    assert (result.total, result.approximate_scores) == (expected["hits"]["total"]["value"], False), body
    assert result.aggregations == expected.get("aggregations", {})


def test_top_level_knn_and_retrievers(elasticsearch_9, shop_model):
    source = copied(elasticsearch_9, shop_model, {"type": "dense_vector", "dims": 3, "index_options": {"type": "flat"}})
    drills = {"match": {"text": "drill"}}
    for body in [
        {"knn": KNN},
        {"knn": KNN | {"filter": TOOLS}, "from": 2, "size": 3},
        {"knn": KNN, "aggs": {"topics": {"terms": {"field": "topic.keyword"}}}},
        {"retriever": {"knn": KNN}},
    ]:
        assert_same(elasticsearch_9, source, body)
        assert elasticsearch_9.client(source).count(body=body) == KNN["k"]
    assert_same(elasticsearch_9, source, {"retriever": {"standard": {"query": drills, "filter": TOOLS}}}, exact=True)
    standard = {"retriever": {"standard": {"query": drills}}}
    assert (
        elasticsearch_9.client(source).count(body=standard)
        == elasticsearch_9.client(source).count(body={"query": drills})
        < 100
    )
    assert_same(elasticsearch_9, source, {"knn": KNN, "query": drills}, exact=True)


def test_what_an_engine_adds_to_a_vector_field_is_not_taken_for_a_template(elasticsearch_9, name, shop_model, caplog):
    mapping = {"properties": {"vector": {"type": "dense_vector", "dims": 3}, "stock.count": {"type": "integer"}}}
    documents = [each | {"vector": VECTOR} for each in catalogue(12)]
    assert elasticsearch_9.index(name, documents, model=shop_model, mapping=mapping).documents == 12
    assert "template" not in caplog.text


def test_the_knn_query(knn, shop_model):
    vector = {"type": "knn_vector", "dimension": 3, "method": {"name": "hnsw", "engine": "lucene"}}
    source = copied(knn, shop_model, vector, {"index.knn": True})
    for spec, page in [({"k": 10}, {}), ({"k": 4, "filter": TOOLS}, {}), ({"k": 12}, {"from": 8})]:
        assert_same(knn, source, {"query": {"knn": {"vector": {"vector": VECTOR, **spec}}}, **page})
    nearest = {"knn": {"vector": {"vector": VECTOR, "k": 5}}}
    for body in ({"query": {"bool": {"should": [nearest, TOOLS]}}}, {"query": nearest, "sort": ["price"]}):
        assert_same(knn, source, body, exact=True)
    assert_same(knn, source, {"query": {"knn": {"vector": {"vector": VECTOR, "max_distance": 3}}}})
    demoted = {"boosting": {"positive": nearest, "negative": TOOLS, "negative_boost": 0.5}}
    assert knn.client(source).search(body={"query": demoted}).approximate_scores


def test_a_whole_life_on_elasticsearch_9(elasticsearch_9, name, shop_model):
    place = elasticsearch_9
    live = [place.index(name, model=shop_model) for _ in range(2)][1]
    with place.client(name) as client:
        client.upsert([{"id": "p0", "text": TOPICS["music"], "sold": "2024-03-04"}])
        client.update([{"id": "p1", "price": 1}])
        client.delete(["p2"])
        held = place.contents(name)
        assert (len(held), held["p0"]["text"], held["p1"]["price"]) == (399, TOPICS["music"], 1)
        ordinary = place.ordinary(held.values(), like=live.indices[0])
        mico_os.sync(name, **place.where)
        client.refresh()
        for text in QUERIES:
            query = {"multi_match": {"query": text, "fields": ["title", "text"], "type": "most_fields"}}
            expected = place.call("POST", f"/{ordinary}/_search", {"query": query})["hits"]["hits"]
            scores = [hit.score for hit in client.search(text, exact=True).hits]
            assert scores == pytest.approx([hit["_score"] for hit in expected], rel=2e-5)
    assert mico_os.rollback(name, **place.where).advice == []
    assert place.contents(name) == held
