"""Clusters as they are set up: templates, zones, a full disk, a node that hangs, and replicas that lag."""

import asyncio
import contextlib
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import mico_os
from mico_os import EngineError, UsageError
from mico_os.engines.opensearch import cluster as cluster_module
from tests.support.nodes import Node, call, local_cluster
from tests.support.proxy import DROP, proxy, refusal
from tests.support.shop import TOPICS, Place, catalogue

DOCUMENTS = {each["id"]: each for each in catalogue(40)}


@contextlib.contextmanager
def template(place, name, kind, body):
    patterns = {"index_patterns": [f"mico-{name}*"]}
    place.call("PUT", f"/{kind}/{name}", patterns | (body if kind == "_template" else {"template": body}))
    try:
        yield
    finally:
        place.call("DELETE", f"/{kind}/{name}")


@pytest.mark.extended
@pytest.mark.parametrize("kind", ["_template", "_index_template"])
def test_a_template_is_overridden(cluster, name, shop_model, kind, caplog):
    settings = {"default_pipeline": "absent", "final_pipeline": "absent", "max_result_window": 5, "number_of_shards": 3}
    settings |= {"query.default_field": "brand", "mapping.total_fields.limit": 2000}
    mappings = {"_source": {"enabled": False}, "_routing": {"required": True}, "dynamic": "strict"}
    with template(cluster, name, kind, {"settings": settings, "mappings": mappings}):
        cluster.index(name, DOCUMENTS.values(), model=shop_model)
        cluster.client(name).update([{"id": "p0", "new": 1}])
        mico_os.sync(name, **cluster.where)
    assert cluster.contents(name) == DOCUMENTS | {"p0": DOCUMENTS["p0"] | {"new": 1}}
    assert cluster.client(name).count(body={"query": {"query_string": {"query": "drill"}}}) > 0
    assert "adds to" in caplog.text and "index.mapping.total_fields.limit" in caplog.text


@pytest.mark.extended
@pytest.mark.parametrize(
    ("body", "named"),
    [
        ({"mappings": {"properties": {"text": {"type": "text", "index_options": "docs"}}}}, "index_options of text"),
        ({"mappings": {"_source": {"excludes": ["price"]}}}, "_source"),
        ({"mappings": {"properties": {"brand": {"type": "keyword", "index": False}}}}, "index of brand"),
        ({"settings": {"analysis": {"analyzer": {"default_search": {"type": "keyword"}}}}}, "analyzer default_search"),
        ({"settings": {"analysis": {"analyzer": {"default": {"type": "english"}}}}}, "analyzer default"),
        ({"settings": {"analysis": {"tokenizer": {"standard": {"type": "keyword"}}}}}, "tokenizer standard"),
    ],
)
def test_a_template_that_would_change_results_stops_the_build(newest, name, shop_model, body, named):
    with (
        template(newest, name, "_template", body),
        pytest.raises(EngineError, match=f"changes (the )?{named} in mico-"),
    ):
        newest.index(name, DOCUMENTS.values(), model=shop_model, mapping={"properties": {"title": {"type": "text"}}})
    assert not newest.stored(name)


@pytest.mark.extended
@pytest.mark.parametrize("zones", ["a,b", "a,b,c"])
def test_zone_balance(required, newest, shop_model, zones):
    awareness = "cluster.routing.allocation.awareness."
    settings = {awareness + "attributes": "zone", awareness + "force.zone.values": zones, awareness + "balance": "true"}
    settings |= {"node.attr.zone": "a", "discovery.type": "single-node"}
    with required(), contextlib.closing(Node(newest.engine, settings, "512m", True)) as node:
        node.wait()
        place, copies = Place(newest.engine, node.url), zones.count(",") + 1
        for replicas in (None, copies - 1):
            assert place.index("zoned", DOCUMENTS.values(), model=shop_model, replicas=replicas).documents == 40
        with pytest.raises(UsageError, match=f"use --replicas {copies - 1}"):
            place.index("zoned", DOCUMENTS.values(), model=shop_model, replicas=copies)


@pytest.mark.extended
def test_space_can_be_freed_under_the_disk_full_block(cluster, name, shop_model):
    first, second = (cluster.index(name, DOCUMENTS.values(), model=shop_model) for _ in range(2))

    def block(value):
        cluster.call("PUT", f"/mico-{name}.*/_settings", {"index.blocks.read_only_allow_delete": value})

    block(True)
    with pytest.raises(EngineError, match="block"):
        cluster.client(name).delete(["p0"])
    assert f"mico-os clean {name} --previous" in str(cluster.status(name).advice)
    assert mico_os.clean(name, previous=True, **cluster.where) == [first.generation]
    assert cluster.stored(name) == {f"mico-{name}.control", *second.indices}
    block(None)
    assert "no rollback" in str(cluster.status(name).advice)
    mico_os.clean(name, previous=True, **cluster.where)
    assert (cluster.status(name).advice, cluster.contents(name)) == ([], DOCUMENTS)
    block(True)
    mico_os.drop(name, **cluster.where)
    assert not cluster.stored(name)


@pytest.mark.extended
def test_a_node_that_hangs_is_passed_over(newest, name, shop_model, monkeypatch):
    newest.index(name, DOCUMENTS.values(), model=shop_model)
    monkeypatch.setattr(cluster_module, "_HURRIED_SECONDS", 0.5)
    hanging, release, held = threading.Event(), threading.Event(), []

    def answer(exchange):
        if hanging.is_set():
            held.append(exchange.path)
            release.wait(60)
            return DROP
        return None

    async def search(url):
        hanging.clear()
        async with mico_os.AsyncClient(name, url, refresh_interval=600) as client:
            await client.refresh()
            hanging.set()
            return [(await client.search("drill", timeout=0.1)).total for _ in range(6)]

    with proxy(newest.url, answer) as url, mico_os.Client(name, f"{url},{newest.url}", refresh_interval=600) as client:
        total = client.search("drill").total
        hanging.set()
        assert [client.search("drill", timeout=0.1).total for _ in range(6)] == [total] * 6
        assert asyncio.run(search(f"{url},{newest.url}")) == [total] * 6
        release.set()
    assert len(held) == 2


@pytest.mark.filterwarnings("error::ResourceWarning", "error::pytest.PytestUnraisableExceptionWarning")
def test_an_async_client_is_shared_between_event_loops(newest, name, shop_model):
    newest.index(name, DOCUMENTS.values(), model=shop_model)
    client = mico_os.AsyncClient(name, newest.url, refresh_interval=0.05)

    def view(number):
        return asyncio.run(client.count() if number % 10 else client.update([{"id": "p0", "price": number}]))

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(view, range(80))) == [40 if number % 10 else 1 for number in range(80)]
    asyncio.run(client.close())


def test_only_a_missing_stemmer_is_called_one(newest, name, caplog):
    def answer(exchange):
        return refusal(400, reason=reason) if exchange.path == "/_analyze" else None

    with proxy(newest.url, answer) as url:
        reason = "Invalid stemmer class specified: Tamil"
        with pytest.raises(EngineError, match="has no tamil stemmer"):
            mico_os.index(name, DOCUMENTS.values(), shards=2, method="kmeans", language="tamil", url=url)
        reason = "too many tokens"
        assert mico_os.index(name, DOCUMENTS.values(), shards=2, method="kmeans", url=url).documents == 40
    assert "too many tokens" in caplog.text


@pytest.mark.extended
def test_replicas_that_lag_under_segment_replication(required, newest, shop_model):
    with required(), local_cluster(newest.engine, 2) as nodes:
        place = Place(newest.engine, nodes[0].url)
        place.call("PUT", "/_template/lag", {"index_patterns": ["mico-*"], "settings": {"replication.type": "SEGMENT"}})
        place.index("lagging", DOCUMENTS.values(), model=shop_model, replicas=1)
        place.call("GET", "/_cluster/health?wait_for_status=green&timeout=60s")
        assert all(Place(newest.engine, node.url).contents("lagging") == DOCUMENTS for node in nodes)
        # Segments now reach the replicas at a crawl.
        slow = {"indices.replication.max_bytes_per_sec": "1kb", "indices.recovery.max_bytes_per_sec": "1kb"}
        place.call("PUT", "/_cluster/settings", {"transient": slow})
        expected, lagged = dict(DOCUMENTS), False
        with mico_os.Client("lagging", ",".join(node.url for node in nodes)) as client:
            for number, text in enumerate(list(TOPICS.values()) * 2):
                client.upsert([{"id": "gone", "text": text}, {"id": f"n{number}", "text": text}])
                assert client.delete(["gone"]) == 1
                client.update([{"id": "p0", "text": text, f"f{number}": 1}])
                expected |= {f"n{number}": {"id": f"n{number}", "text": text}}
                expected["p0"] = expected["p0"] | {"text": text, f"f{number}": 1}
                counts = (
                    call(place.url, "GET", f"/mico-lagging.*.*/_count?preference={each}")
                    for each in ("_primary", "_replica")
                )
                lagged |= len({each["count"] for each in counts}) > 1
        place.call("PUT", "/_cluster/settings", {"transient": dict.fromkeys(slow)})
        mico_os.sync("lagging", url=place.url)
        assert lagged
        assert place.contents("lagging") == expected
