"""Builds, syncs and following stay below the disk watermark, and give way to a cluster that rejects work.

A proxy reports the watermark, since a real one would block the node for other tests.
"""

import itertools

import pytest

import mico_os
from mico_os.generations.opensearch import bulk, disk_space, throttle
from mico_os.generations.opensearch.disk_space import DiskFull, reserved_bytes
from tests.support.command import run
from tests.support.mirroring import copied, mirroring
from tests.support.proxy import proxy, refusal
from tests.support.shop import catalogue

DISK = "cluster.routing.allocation.disk."


@pytest.mark.parametrize(
    ("settings", "reserved"),
    [
        ({}, 1000),
        ({"watermark.high": "97.5%"}, 250),
        ({"watermark.high": "0.8"}, 2000),
        ({"watermark.high": "1.5KB"}, 1536),
        ({"watermark.high": "700b"}, 700),
        ({"watermark.high.max_headroom": "100b"}, 100),
        ({"watermark.high.max_headroom": "-1"}, 1000),
        ({"threshold_enabled": "false"}, 0),
    ],
)
def test_each_form_of_watermark(settings, reserved):
    assert reserved_bytes({DISK + key: value for key, value in settings.items()}, 10_000) == pytest.approx(reserved)


class Disk:
    """It is full once `loads` bulk requests have passed."""

    def __init__(self, loads=0):
        self.loads, self.paths = loads, []

    def __call__(self, exchange):
        self.paths.append(exchange.path)
        self.loads -= exchange.path.startswith("/_bulk")
        if exchange.path.startswith("/_cluster/settings") and self.loads <= 0:
            status, levels = exchange.forward()
            return status, levels | {"transient": {f"{DISK}threshold_enabled": "true", f"{DISK}watermark.high": "9pb"}}
        return None


@pytest.fixture
def small_requests(monkeypatch):
    monkeypatch.setattr(bulk, "REQUEST_BYTES", 2000)
    monkeypatch.setattr(disk_space, "_TRUSTED_SECONDS", 0)
    monkeypatch.setattr(disk_space, "_CACHED_SECONDS", 0)


def test_a_copy_that_cannot_fit_reads_and_creates_nothing(cluster, name):
    source = cluster.ordinary(catalogue(12))
    with proxy(cluster.url, disk := Disk()) as url:
        assert "high disk watermark" in run("index", name, "--from-index", source, "--url", url, code=1).stderr
    assert not cluster.stored(name) and not any("_search" in path for path in disk.paths)


@pytest.mark.extended
def test_a_build_or_a_sync_backs_out_when_the_disk_fills_meanwhile(newest, name, shop_model, small_requests):
    live, stored = newest.index(name, model=shop_model), newest.stored(name)
    for task in (
        lambda: mico_os.index(name, catalogue(), model=shop_model, url=url),
        lambda: mico_os.sync(name, copy=True, url=url),
    ):
        with proxy(newest.url, disk := Disk(loads=3)) as url, pytest.raises(DiskFull):
            task()
        assert disk.loads >= -throttle.MAX_IN_FLIGHT
        assert (newest.status(name).generation, newest.stored(name)) == (live.generation, stored)


@pytest.mark.extended
def test_a_build_removes_its_indices_even_once_the_manifest_is_blocked(newest, name, shop_model, small_requests):
    newest.index(name, catalogue(12), model=shop_model)
    stored, disk = newest.stored(name), Disk(loads=3)

    def flooded(exchange):
        is_blocked = disk.loads <= 0 and exchange.method == "PUT" and "/_doc/" in exchange.path
        return refusal(429, "cluster_block_exception") if is_blocked else disk(exchange)

    with proxy(newest.url, flooded) as url, pytest.raises(DiskFull):
        mico_os.index(name, catalogue(), model=shop_model, url=url)
    assert newest.stored(name) == stored


@pytest.mark.extended
def test_following_waits_for_disk_space(newest, shop_model, small_requests):
    source = copied(newest, shop_model, size=12)
    newest.fill(source, catalogue(13))
    with proxy(newest.url, disk := Disk()) as url, mirroring(url, source) as mirror:
        with pytest.raises(DiskFull):
            mirror.catch_up()
        assert len(newest.contents(source)) == 12
        disk.loads = 100
        mirror.catch_up()
    assert len(newest.contents(source)) == 13


@pytest.mark.extended
@pytest.mark.parametrize("rejected", ["our own writes", "the searches of others"])
def test_a_load_slows_down_and_recovers(newest, name, shop_model, small_requests, monkeypatch, rejected):
    monkeypatch.setattr(throttle, "_POLL_SECONDS", 0)
    monkeypatch.setattr(throttle, "_ACCEPTED_TO_SPEED_UP", 4)
    requests, paces, wait = itertools.count(), [], throttle.Throttle.wait
    monkeypatch.setattr(
        throttle.Throttle, "wait", lambda own: wait(own) or paces.append((own.in_flight, own.pause > 0))
    )

    def busy(exchange):
        if rejected == "our own writes":
            return refusal(429) if exchange.path.startswith("/_bulk") and next(requests) in (5, 6) else None
        if "/thread_pool" in exchange.path:
            status, found = exchange.forward()
            next(iter(found["nodes"].values()))["thread_pool"]["search"]["rejected"] += next(requests) > 5
            return status, found
        return None

    with proxy(newest.url, busy) as url:
        assert mico_os.index(name, catalogue(), model=shop_model, url=url).documents == 400
    assert (paces[0], (1, True) in paces, paces[-1]) == ((4, False), True, (4, False))
