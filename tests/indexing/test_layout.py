"""How a build lays its shards out for searching, and how it reads a large source."""

import contextlib
import logging

import pytest

import mico_os
from mico_os.engines.opensearch import scroll
from mico_os.generations import bundle
from mico_os.generations.connect import connect
from mico_os.generations.opensearch import bulk, merging
from mico_os.generations.view import ViewCache
from mico_os.training import whole_corpus
from tests.support.proxy import proxy, refusal
from tests.support.shop import catalogue

pytestmark = pytest.mark.extended


def segments(place, indices):
    found = place.call("GET", f"/{','.join(indices)}/_stats/segments")["indices"]
    return [found[index]["primaries"]["segments"]["count"] for index in indices]


def in_stored_order(place, index):
    body = {"size": 1000, "sort": ["_doc"]}
    return [hit["_source"] for hit in place.call("POST", f"/{index}/_search", body)["hits"]["hits"]]


def refreshing_each_bulk(place, name):
    """As a large shard does, each gets many segments."""

    def answer(exchange):
        if "/_bulk" in exchange.path:
            place.call("POST", f"/mico-{name}*/_refresh")

    return answer


def test_a_shard_keeps_the_documents_order_unless_the_mapping_sorts(cluster, name, shop_model):
    for index in cluster.index(name, model=shop_model).indices:
        ids = [each["id"] for each in in_stored_order(cluster, index)]
        assert len(ids) > 50 and ids == [each["id"] for each in catalogue() if each["id"] in ids]
    by_price = {"settings": {"index.sort.field": "price"}, "mappings": {"properties": {"price": {"type": "double"}}}}
    for index in cluster.index(name, model=shop_model, mapping=by_price).indices:
        prices = [each["price"] for each in in_stored_order(cluster, index)]
        assert prices == sorted(prices)


def test_a_build_and_a_sync_leave_one_segment(newest, name, shop_model, monkeypatch):
    monkeypatch.setattr(bulk, "REQUEST_BYTES", 8000)
    with proxy(newest.url, refreshing_each_bulk(newest, name)) as url:
        indices = mico_os.index(name, catalogue(), model=shop_model, url=url).indices
    assert segments(newest, indices) == [1] * 4
    newest.client(name).upsert([each | {"id": f"new{each['id']}"} for each in catalogue()])
    assert segments(newest, indices) != [1] * 4
    assert segments(newest, mico_os.sync(name, **newest.where).indices) == [1] * 4


@pytest.mark.parametrize("obstacle", ["forbidden", "too large"])
def test_shards_that_cannot_be_merged_go_live_as_they_are(newest, name, shop_model, monkeypatch, caplog, obstacle):
    monkeypatch.setattr(bulk, "REQUEST_BYTES", 8000)
    if obstacle == "too large":
        monkeypatch.setattr(merging, "_MAX_SEGMENT_BYTES", 100)
    refresh = refreshing_each_bulk(newest, name)

    def answer(exchange):
        return refusal(403) if "/_forcemerge" in exchange.path else refresh(exchange)

    with proxy(newest.url, answer) as url, caplog.at_level(logging.WARNING):
        built = mico_os.index(name, catalogue(), model=shop_model, url=url)
    assert built.documents == 400 and max(segments(newest, built.indices)) > 1
    assert ("were not merged" in caplog.text) == (obstacle == "forbidden")


def test_a_large_source_is_read_in_slices(cluster, name, shop_model, monkeypatch):
    monkeypatch.setattr(scroll, "_MIN_SLICED_DOCUMENTS", 0)
    monkeypatch.setattr(scroll, "_PAGE", 30)
    source, slices = cluster.ordinary(catalogue(), shards=6), []

    def answer(exchange):
        slices.extend([exchange] * (exchange.path.startswith(f"/{source}/_search") and "_shards" in exchange.path))

    with proxy(cluster.url, answer) as url:
        mico_os.index(name, from_index=source, model=shop_model, url=url)
    assert len(slices) >= 4 and cluster.contents(name) == {each["id"]: each for each in catalogue()}
    assert cluster.call("GET", f"/{source}/_stats/search")["_all"]["total"]["search"]["scroll_current"] == 0


def test_compare_counts_the_whole_corpus_once(planted, monkeypatch):
    counted, count = [], whole_corpus.WholeCorpus
    monkeypatch.setattr(whole_corpus, "WholeCorpus", lambda *given: counted.append(given) or count(*given))
    mico_os.compare(planted.docs, planted.log, test=planted.test, methods=["kmeans", "random"], shards=4, seeds=2)
    assert len(counted) == 1


@pytest.mark.parametrize("copy", [False, True])
def test_a_client_downloads_a_bounded_number_of_documents_keys(cluster, name, shop_model, monkeypatch, copy):
    monkeypatch.setattr(bundle, "MAX_KNOWN_DOCUMENTS", 30)
    built = cluster.index(name, model=shop_model)
    with cluster.client(name, refresh_interval=0) as client:
        before = client.search("steel drill", exact=True)
        assert mico_os.sync(name, copy=copy, **cluster.where).documents == built.documents > 30
        after = client.search("steel drill", exact=True)
    assert [hit.score for hit in after.hits] == pytest.approx([hit.score for hit in before.hits], rel=1e-5)
    with contextlib.closing(connect(name, cluster.url)) as engine:
        assert len(ViewCache(engine, 0).current().bundle.model.document_keys) == 30
