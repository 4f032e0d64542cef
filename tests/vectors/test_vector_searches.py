"""Vector searches by the client, against the exact neighbours and against an index with one shard."""

import json

import numpy as np
import pytest

import mico_os
from mico_os import QueryError, ReadOptions, RejectedError, UsageError
from tests.conftest import on_each
from tests.support.command import run
from tests.support.embeddings import DIMENSIONS, SHARDS, embedded_documents, exact, ids, near, queries, recall
from tests.support.planted import write_lines

DOCUMENTS = embedded_documents()
READ = ReadOptions(vector_field="embedding")
CHEAP, FAR_GROUP = {"range": {"price": {"lt": 60}}}, {"term": {"group": "g5"}}


@pytest.fixture(scope="module", params=on_each(["embedded", "opensearch-knn", "elasticsearch-9.0"]))
def anywhere(request, place_of):
    with place_of(request.param).tidied() as chosen:
        yield chosen


@pytest.fixture(scope="module")
def vector_model():
    return mico_os.train(DOCUMENTS, shards=SHARDS, read=READ)


@pytest.fixture(scope="module")
def client(anywhere, vector_model):
    anywhere.index("embedded-documents", DOCUMENTS, model=vector_model)
    with anywhere.client("embedded-documents") as client:
        yield client
    mico_os.drop("embedded-documents", **anywhere.where)


def test_a_few_shards_give_the_exact_neighbours(client):
    results = [client.search(vector=np.array(each)) for each in queries()]
    assert recall(map(ids, results), [exact(DOCUMENTS, each) for each in queries()]) >= 0.95
    assert np.mean([each.cost.shards for each in results]) < SHARDS / 2
    assert {(each.total, each.total_is_exact, each.approximate_scores) for each in results} == {(10, True, False)}
    assert client.search(vector=near(1), top=1, compare=True).comparison.overlap >= 0.8
    assert np.mean([client.search(f"topic{number}").cost.shards for number in range(8)]) < 2


@pytest.mark.parametrize(
    ("clause", "passes"),
    [
        (CHEAP, lambda each: each["price"] < 60),
        (FAR_GROUP, lambda each: each["group"] == "g5"),
        ({"bool": {"must_not": FAR_GROUP}}, lambda each: each["group"] != "g5"),
    ],
)
def test_a_filter_applies_before_the_neighbours_are_chosen(client, clause, passes):
    vectors = [*queries(8), near(5, 2), near(5, 3)]
    results = [client.search(vector=each, filter=clause) for each in vectors]
    assert all(passes(hit.source) for each in results for hit in each.hits)
    assert recall(map(ids, results), [exact(DOCUMENTS, each, passes=passes) for each in vectors]) >= 0.94


def test_pages_neither_repeat_nor_skip(client):
    pages = [ids(client.search(vector=near(3, 1), size=5, from_=start, top=1)) for start in (0, 5, 10)]
    shown = [key for page in pages for key in page]
    assert len(set(shown)) == 15 and recall([shown], [exact(DOCUMENTS, near(3, 1), 15)]) > 0.9


def test_a_text_and_a_vector_are_fused_by_reciprocal_rank(client):
    text, vector = "word3x1", near(3, 1)
    scores = {}
    for ranking in (client.search(text), client.search(vector=vector)):
        for rank, key in enumerate(ids(ranking), 1):
            scores[key] = scores.get(key, 0) + 1 / (60 + rank)
    fused = client.search(text, vector=vector)
    assert len(scores) < 20
    assert [hit.score for hit in fused.hits] == pytest.approx(sorted(scores.values(), reverse=True)[:10])
    assert all(hit.score == pytest.approx(scores[hit.id]) for hit in fused.hits)
    with pytest.raises(UsageError, match="cannot be combined with sort"):
        client.search(text, vector=vector, sort="price")


def test_facets_and_a_sort_see_the_neighbours_alone(client):
    result = client.search(vector=near(3, 1), sort="price", aggs={"groups": {"terms": {"field": "group"}}})
    assert set(ids(result)) == set(ids(client.search(vector=near(3, 1))))
    assert [hit.source["price"] for hit in result.hits] == sorted(hit.source["price"] for hit in result.hits)
    assert sum(each["doc_count"] for each in result.aggregations["groups"]["buckets"]) == result.total == 10


def test_the_command(client, anywhere):
    shown = json.loads(
        run("search", "embedded-documents", "--vector", json.dumps(near(4)), "--json", *anywhere.flags).stdout
    )
    assert shown["hits"][0]["id"] == "d4"


@pytest.mark.parametrize(
    ("vector", "cause"), [([1, 2], "2 numbers instead of 24"), ([np.nan] * DIMENSIONS, "nan"), ("1, 2", "not str")]
)
def test_a_bad_query_vector_is_refused(client, vector, cause):
    with pytest.raises((UsageError, QueryError), match=cause):
        client.search(vector=vector)


@pytest.mark.extended
def test_writes_sync_and_retrain(anywhere, name, vector_model):
    documents = DOCUMENTS[:320]
    anywhere.index(name, documents, model=vector_model)
    with anywhere.client(name, refresh_interval=0) as client:

        def nearest(vector):
            (hit,) = client.search(vector=vector, size=1, top=1).hits
            return hit.id, hit.shard

        home = nearest(near(0))[1]
        elsewhere = next(number for number in range(1, 32) if nearest(near(number))[1] != home)
        new, moved = near(elsewhere, 7), near(elsewhere, 8)
        client.upsert([{"id": "new", "embedding": new}])
        client.update([{"id": "d0", "embedding": moved}])
        assert nearest(new)[0] == "new" and nearest(moved) == ("d0", nearest(near(elsewhere))[1])
        with pytest.raises(RejectedError, match="2 numbers instead of 24") as refusal:
            client.update(
                [
                    {"id": "d1", "embedding": [1, 2]},
                    {"id": "d2", "embedding": [np.nan] * DIMENSIONS},
                    {"id": "d3", "price": 1},
                ]
            )
        assert "2 " in str(refusal.value)
        assert client.mget(["d1", "d2", "d3"]) == [documents[1], documents[2], documents[3] | {"price": 1}]
        for renew in (mico_os.sync, lambda name, **where: mico_os.retrain(name, shards=4, **where)):
            renew(name, **anywhere.where)
            assert (nearest(new)[0], nearest(moved)[0], client.count()) == ("new", "d0", len(documents) + 1)


@pytest.mark.extended
def test_an_index_without_text(anywhere, name):
    documents = [{"id": each["id"], "embedding": each["embedding"]} for each in DOCUMENTS[:100]]
    anywhere.index(name, documents, shards=2, read=ReadOptions(vector_field="embedding", vector_space="l2"))
    with anywhere.client(name, refresh_interval=0) as client:
        client.upsert([{"id": "new", "embedding": near(1, 5)}])
        mico_os.sync(name, **anywhere.where)
        assert [(hit.id, hit.score) for hit in client.search(vector=near(1, 5), size=1).hits] == [
            ("new", pytest.approx(1, abs=0.01))
        ]
        assert client.search("anything").hits == []


@pytest.mark.extended
def test_evaluate_measures_vectors_alone_and_beside_texts(vector_model, tmp_path):
    vector_model.save(tmp_path / "model")
    flags = ["--model", tmp_path / "model", "--docs", write_lines(tmp_path / "docs.jsonl", DOCUMENTS)]
    bodies = [{"knn": {"field": "embedding", "query_vector": each}} for each in queries()]
    for more in ([], [{"query": {"match": {"text": "topic1"}}}]):
        file = write_lines(tmp_path / "bodies.jsonl", bodies + more)
        shown = run("evaluate", *flags, "--bodies", file, "--report", tmp_path / "report.html").stdout
        assert "for 40 search vectors" in shown and "for 40 search vectors" in (tmp_path / "report.html").read_text()
        assert ("Test queries: 1," in shown) == bool(more)
    usual = json.loads(run("evaluate", *flags, "--bodies", file, "--json").stdout)["vectors"]["by_coverage"][2]
    assert usual["coverage"] <= usual["exhaustive_coverage"] and usual["mean_shards"] < SHARDS / 2
