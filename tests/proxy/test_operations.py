"""Starting, stopping, shadowing, several proxies, and faults under load."""

import itertools
import json
import random
import signal
import socket
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
import trustme

import mico_os
from tests.support.command import run
from tests.support.nodes import free_port
from tests.support.proxy import proxy as in_front
from tests.support.pure_topics import MAPPING, about, document, documents
from tests.support.serving import Proxy, request, wait_for
from tests.support.shop import catalogue

pytestmark = pytest.mark.extended

CHANGED_FIELD = {"properties": {"brand": {"type": "keyword", "ignore_above": 100}}}  # which calls for a rebuild


def ids(response):
    return [hit["_id"] for hit in response.json["hits"]["hits"]]


def held(place, index):
    return {hit["_id"]: hit["_source"] for hit in place.call("GET", f"/{index}/_search?size=5000")["hits"]["hits"]}


def test_no_search_is_wrong_or_fails_through_a_kill_a_closed_shard_and_an_alias_swap(newest, name, tmp_path):
    """Writers change topics 4 to 7. The others' answers therefore have one right form for each index."""
    old = newest.ordinary(documents(), definition=MAPPING, shards=3)
    new = newest.ordinary(documents(240), definition=MAPPING, shards=2)
    newest.call("PUT", f"/{old}/_alias/{name}")
    bodies = [about(topic, sort=[{"rank": "desc"}], aggs={"b": {"terms": {"field": "brand"}}}) for topic in range(4)]

    def essence(response):
        return response["hits"], response["aggregations"], response["_shards"]["total"]

    right = {
        index: [essence(newest.call("POST", f"/{index}/_search", body)) for body in bodies] for index in (old, new)
    }
    stop, allowed, served = threading.Event(), [old], []

    def read():
        for at in itertools.takewhile(lambda _: not stop.is_set(), itertools.cycle(range(4))):
            before, response = list(allowed), second.call("POST", f"/{name}/_search", bodies[at])
            assert essence(response.json) in [right[index][at] for index in {*before, *allowed}], response.served
            served.append(response.served)
            time.sleep(0.01)

    def write():
        rng = random.Random(0)
        while not stop.wait(0.03):
            number = rng.randrange(30) * 8 + rng.randrange(4, 8)
            method, body = rng.choice([("PUT", document(number, rng.randrange(4, 8)))] * 2 + [("DELETE", None)])
            assert request(newest.url, method, f"/{name}/_doc/d{number}", body).status in (200, 201, 404)

    def until_served(who):
        start = len(served)
        second.wait_for(
            lambda: [each.result() for each in tasks if each.done()] or any(who in each for each in served[start + 1 :])
        )

    with Proxy(newest.url, name, "--shards", 8) as first:
        first.wait_until_ready(name, follows=True)
        with (
            Proxy(newest.url, name, "--shards", 8, env={"MICO_OS_CACHE_DIR": str(tmp_path)}) as second,
            ThreadPoolExecutor(2) as pool,
        ):
            tasks = [pool.submit(read), pool.submit(write)]
            try:
                second.wait_until_ready(name, follows=False)
                for number in range(3):  # a write through one proxy is seen through the other
                    first.call("PUT", f"/{name}/_doc/n{number}?refresh=true", {"text": "zeppelin"})
                    assert second.call("GET", f"/{name}/_count?q=text:zeppelin").json["count"] == number + 1
                    until_served("shards")
                family = psutil.Process(first.process.pid).children(recursive=True)
                first.process.kill()
                assert not psutil.wait_procs(family, 30)[1] or all(
                    each.status() == "zombie" for each in family if each.is_running()
                )
                second.wait_until_ready(name, follows=True)
                until_served("shards")

                second.wait_for(lambda: second.status(name)["task"] is None)
                shard = newest.status(name).indices[newest.client(name).search("topic0").hits[0].shard]
                newest.call("POST", f"/{shard}/_close")
                until_served("source")
                request(newest.url, "POST", f"/{shard}/_open")
                second.wait_until_ready(name)

                allowed.append(new)
                actions = [{"remove": {"index": old, "alias": name}}, {"add": {"index": new, "alias": name}}]
                assert second.call("POST", "/_aliases", {"actions": actions}).status == 200
                allowed.remove(old)
                second.wait_until_ready(name, source_index=new)
                until_served("shards")
                generation = second.status(name)["generation"]
                second.wait_for(lambda: second.status(name)["generation"] != generation)  # a sync of its own
                until_served("shards")
            finally:
                stop.set()
            for task in tasks:
                task.result()
            second.call("POST", f"/{name}/_refresh")
            second.wait_until_ready(name, task=None)
            assert newest.contents(name) == held(newest, new)


def test_an_index_that_comes_later_changes_its_mapping_and_goes(newest, name):
    with Proxy(newest.url, name, "--shards", 8) as proxy:
        proxy.wait_for(lambda: proxy.status(name)["reason"] == "no such index")
        assert proxy.call("GET", f"/{name}/_search").status == 404
        proxy.call("PUT", f"/{name}", MAPPING)
        proxy.wait_for(lambda: proxy.status(name)["reason"] == "empty index")
        newest.fill(name, documents())
        proxy.wait_until_ready(name)
        late = {"query": {"match": {"late": "word"}}}
        indices = newest.status(name).indices
        proxy.call("PUT", f"/{name}/_doc/x?refresh", {"text": "topic1", "late": "word"})
        proxy.wait_for(lambda: proxy.call("POST", f"/{name}/_search", about(1)).served == "shards")
        assert ids(proxy.call("POST", f"/{name}/_search", late)) == ["x"]
        assert (newest.status(name).indices, proxy.status(name)["task"]) == (indices, None)
        proxy.call("PUT", f"/{name}/_mapping", CHANGED_FIELD)

        def is_served_rightly():
            response = proxy.call("POST", f"/{name}/_search", late)
            assert ids(response) == ["x"], response.served
            return response.served == "shards"

        proxy.wait_for(is_served_rightly)
        proxy.wait_for(lambda: newest.status(name).previous is None)
        proxy.call("DELETE", f"/{name}")
        assert proxy.call("POST", f"/{name}/_search", late).status == 404


def test_in_shadow_the_source_answers_and_the_shards_are_measured(newest):
    source = newest.ordinary(documents(), definition=MAPPING)
    with Proxy(newest.url, source, "--shards", 8, "--shadow", "--sample", 1) as proxy:
        proxy.wait_until_ready(source)
        topics = itertools.cycle(range(8))

        def has_samples():
            assert proxy.call("POST", f"/{source}/_search", about(next(topics))).served == "source; shadow"
            return (status := proxy.status(source))["samples"] > 20 and status

        status = proxy.wait_for(has_samples)
        assert (status["overlap"], status["searches"]["shards"], status["trials"]["source"]) == (1, 0, 0)
        assert status["documents_share"] < 0.4
        proxy.wait_for(lambda: b"<svg" in proxy.call("GET", "/_mico/status?format=html").body)


@pytest.mark.parametrize("record", [True, False])
def test_a_rebuild_calibrates_on_what_was_recorded(newest, record, tmp_path):
    source, flags = newest.ordinary(documents(), definition=MAPPING), ["--no-record"] * (not record)

    def saved():
        return sum(len(file.read_bytes().splitlines()) for file in tmp_path.glob("mico-os-serve-*/bodies/*/*.jsonl"))

    def plot_of_shards():
        page = proxy.call("GET", "/_mico/status?format=html").body
        return page.partition(b"<h3>Shards searched</h3>")[2].partition(b"<h3>")[0]

    with Proxy(newest.url, source, "--shards", 8, *flags, env={"TMPDIR": str(tmp_path)}) as proxy:
        generation = proxy.wait_until_ready(source).status(source)["generation"]
        for topic, word in itertools.product(range(8), range(9)):
            proxy.call("POST", f"/{source}/_search", {"query": {"match": {"text": f"t{topic}w{word}"}}})
        if record:
            proxy.wait_for(lambda: saved() == 72)
        else:  # bodies would be saved with the snapshot that first plots these searches
            proxy.wait_for(lambda: b"<svg" in plot_of_shards())
        proxy.call("PUT", f"/{source}/_mapping", CHANGED_FIELD)
        proxy.wait_for(lambda: proxy.status(source)["generation"] != generation)
    assert newest.status(source).calibrated_bodies == 72 * record


def test_a_shortfall_has_the_copy_trained_on_the_recorded_bodies(newest):
    """The best hits are those of the highest rank, wherever they are, which the router cannot know."""
    source, rng = newest.ordinary(catalogue(800)), random.Random(0)
    words = sorted({word for each in catalogue(40) for word in each["text"].split()})

    def search():
        ranked = {
            "query": {"match": {"text": " ".join(rng.sample(words, 3))}},
            "field_value_factor": {"field": "price"},
        }
        body = {"query": {"function_score": ranked | {"boost_mode": "replace"}}}
        reasons.add(proxy.call("POST", f"/{source}/_search", body).served)
        return rng.random() < 0.02 and newest.status(source).calibrated_bodies

    with Proxy(newest.url, source, "--shards", 16, "--coverage", 0.9) as proxy:
        reasons = set()
        proxy.wait_until_ready(source).wait_for(search)
    assert "source; overlap" in reasons


def test_a_name_that_holds_documents_of_its_own_is_left_alone(newest, shop_model):
    source = newest.ordinary(documents())
    live = newest.index(source, catalogue(20), model=shop_model)
    with Proxy(newest.url, source) as proxy:
        proxy.wait_for(lambda: proxy.status(source)["reason"] == "name in use")
        assert f"mico-os drop {source}" in proxy.log
    assert newest.status(source).generation == live.generation


def test_tls_a_worker_that_dies_and_a_stop_that_lets_requests_finish(newest, tmp_path):
    source, authority, trust = newest.ordinary(documents()), trustme.CA(), ssl.create_default_context()
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "server.pem")
    authority.configure_trust(trust)
    mico_os.index(source, from_index=source, shards=8, method="kmeans", **newest.where)
    arrived = threading.Event()

    def slowly(exchange):
        if "slow" in exchange.path:
            arrived.set()
            proxy.wait_for(is_refusing)

    def is_refusing():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", int(proxy.url.rpartition(":")[2]))) != 0

    with (
        in_front(newest.url, slowly) as url,
        Proxy(url, source, "--tls-cert", tmp_path / "server.pem", env={"TMPDIR": str(tmp_path)}, tls=trust) as proxy,
    ):
        generation = proxy.wait_until_ready(source).status(source)["generation"]
        assert generation == newest.status(source).generation  # what was built before is followed, not built again
        children = psutil.Process(proxy.process.pid).children()
        for child in (each for each in children if "spawn_main" in str(each.cmdline())):
            child.kill()
        proxy.wait_until_ready(source)
        children = psutil.Process(proxy.process.pid).children(recursive=True)
        with ThreadPoolExecutor(1) as pool:
            slow = pool.submit(proxy.call, "GET", f"/{source}/_doc/d1?preference=slow")
            arrived.wait(30)
            proxy.process.send_signal(signal.SIGTERM)
            assert (slow.result().json["found"], proxy.process.wait(30)) == (True, 0)
        wait_for(lambda: not any(each.is_running() and each.status() != "zombie" for each in children), 10)
    assert not list(tmp_path.glob("mico-os-serve-*"))


def test_a_cluster_that_is_down():
    with Proxy(f"http://reader:hunter2@127.0.0.1:{free_port()}", "products") as proxy:
        response = proxy.call("POST", "/products/_search", about(1))
        assert (response.status, json.loads(response.body)["status"], proxy.call("GET", "/_mico/health").status) == (
            502,
            502,
            503,
        )
        assert "hunter2" not in proxy.log


def test_wrong_arguments(newest):
    for arguments, message in [
        ((), "give --url"),
        (("--listen", "nowhere", *newest.flags), "--listen takes"),
        (("--listen", newest.url.partition("//")[2], *newest.flags), "names the proxy itself"),
        (("--tls-cert", "absent.pem", *newest.flags), "cannot use the certificate"),
        (("a,b", *newest.flags), "not the name of one index"),
    ]:
        assert message in run("serve", "products", *arguments, code=2).stderr
