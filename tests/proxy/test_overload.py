"""The proxy adds no load to a cluster in trouble."""

import contextlib
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.fallback_budget import FallbackBudget
from tests.support.proxy import DROP, refusal
from tests.support.proxy import proxy as in_front
from tests.support.pure_topics import MAPPING, about, documents
from tests.support.scripted_nodes import message
from tests.support.serving import Proxy, sent, wait_for


def outcome(budget, failure=None):
    try:
        with budget.attempt():
            if failure:
                raise Declined(failure)
    except Declined as declined:
        return declined.reason
    return "shards"


def test_about_a_tenth_of_failing_searches_are_sent_twice_and_the_shards_come_back():
    budget = FallbackBudget(lambda: 0)
    assert {outcome(budget, "cost") for _ in range(100)} == {"cost"}
    assert 100 <= [outcome(budget, "shard failure") for _ in range(1000)].count("shard failure") <= 105
    assert [outcome(budget) for _ in range(100)][11:] == ["shards"] * 89


def test_after_a_burst_of_failures_time_lets_one_search_through_at_once():
    now = 0
    budget = FallbackBudget(lambda: now)
    with pytest.raises(Declined, match="shard failure"), contextlib.ExitStack() as in_flight:
        for _ in range(100):
            in_flight.enter_context(budget.attempt())
        raise Declined("shard failure")
    assert outcome(budget) == "backing off"
    now = 56
    with budget.attempt():
        assert outcome(budget) == "backing off"
    assert outcome(budget) == "shards"


@pytest.fixture(scope="module")
def source(newest):
    return newest.ordinary(documents(), definition=MAPPING)


@pytest.fixture(scope="module")
def setting(newest, source):
    setting = SimpleNamespace()

    def answer(exchange):
        if exchange.headers.get("x-opaque-id") != "caller":
            return None
        setting.targets.append(target := "shards" if exchange.path.startswith("/mico-") else "source")
        return setting.fault(target, exchange)

    with (
        in_front(newest.url, answer) as url,
        Proxy(url, source, "--shards", 8, "--sample", 0, "--max-lag", 60) as setting.proxy,
    ):
        setting.proxy.wait_until_ready(source)
        yield setting


def search(setting, source, endpoint="_search", body=None):
    return setting.proxy.call("POST", f"/{source}/{endpoint}", body or about(1), {"X-Opaque-Id": "caller"})


@pytest.mark.extended
def test_a_caller_who_hangs_up_cancels_the_search_of_the_shards(setting, source):
    closed = threading.Event()

    def wait_for_close(_, exchange):
        if not exchange.connection.recv(1):
            closed.set()
        return DROP

    setting.targets, setting.fault = [], wait_for_close
    body = json.dumps(about(1)).encode()
    with sent(
        setting.proxy.url,
        message(
            f"POST /{source}/_search".encode(), b"Content-Type: application/json", b"X-Opaque-Id: caller", body=body
        ),
    ):
        wait_for(lambda: setting.targets)
    assert closed.wait(60) and setting.targets == ["shards"]


@pytest.mark.extended
def test_the_source_takes_what_a_worker_has_no_room_for(setting, source):
    release = threading.Event()
    setting.targets, setting.fault = [], lambda target, _: target == "shards" and not release.wait(60)
    with ThreadPoolExecutor(128) as pool:
        try:
            held = []
            for count in range(1, 129):
                held.append(pool.submit(search, setting, source))
                wait_for(lambda: len(setting.targets) > count - 4)  # noqa: B023
            wait_for(lambda: len(setting.targets) == 128)
            assert search(setting, source).served == "source; busy"
        finally:
            release.set()
    assert {each.result().served for each in held} == {"shards"}


@pytest.mark.extended
def test_an_msearch_that_the_source_rejects_is_not_sent_again(setting, source):
    setting.targets, setting.fault = [], lambda target, _: target == "source" and refusal(429)
    response = search(setting, source, "_msearch", [{}, about(1), {}, about(2, profile=True)])
    assert (response.status, setting.targets.count("source")) == (429, 1)


@pytest.mark.extended
def test_failing_shards_are_tried_only_now_and_then(setting, source):
    setting.targets, setting.fault = [], lambda target, _: target == "shards" and refusal(429)
    responses = [search(setting, source) for _ in range(100)]
    assert {(each.status, each.served) for each in responses} == {
        (200, "source; shard failure"),
        (200, "source; backing off"),
    }
    assert setting.targets.count("source") == 100 and setting.targets.count("shards") < 33
    setting.fault = lambda *_: None
    setting.proxy.wait_for(lambda: search(setting, source).served == "shards")
