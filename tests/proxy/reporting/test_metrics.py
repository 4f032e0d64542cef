"""What the proxy keeps about its traffic: counters, recorded bodies and warnings."""

import copy
import logging
import shutil
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mico_os.proxy.reporting import metrics
from mico_os.proxy.reporting.page import status_page
from mico_os.proxy.reporting.warnings import warn
from mico_os.proxy.sampling.recording import Recording
from mico_os.running import repeats


@pytest.fixture
def tables(monkeypatch):
    both = [metrics.WorkerTables.allocated(lambda kind, length: (kind * length)(), ["shop"]) for _ in range(2)]
    monkeypatch.setattr(metrics, "_own", both[0])
    monkeypatch.setattr(metrics, "_all", both)
    return both


def test_metrics_add_up_all_workers_and_outlive_one(tables):
    successor = metrics.WorkerTables(*map(copy.copy, tables[0]))  # the same memory, in a process that knows no key yet
    successor.metrics._slots = {}
    for own, seconds in [(tables[0], 0.005), (tables[1], 0.3), (successor, 9)]:
        metrics._own = own
        metrics.Meters("shop").answered("cost", seconds)
    families = list(text_string_to_metric_families(metrics.exposition({}).decode()))
    found = {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}
    assert found["mico_searches_total", "shop", "cost", "source"] == 3
    buckets = {key[2]: value for key, value in found.items() if key[0] == "mico_search_seconds_bucket"}
    assert list(buckets.items()) == [
        ("0.002", 0),
        *((bound, 1) for bound in ("0.005", "0.01", "0.02", "0.05", "0.1", "0.25")),
        *[("1.0", 2), ("5.0", 2), ("+Inf", 3)],
    ]
    assert found["mico_search_seconds_sum", "shop", "source"] == pytest.approx(9.305)
    assert found["mico_overlap_count", "shop"] == 0
    assert {family.name: family.type for family in families} == {
        "mico_searches": "counter",
        "mico_trials": "counter",
        "mico_search_seconds": "histogram",
        **dict.fromkeys(["mico_shards_searched", "mico_documents_share", "mico_overlap"], "summary"),
        **dict.fromkeys([f"mico_{each}_price" for each in ("source", "served", "sample")], "summary"),
        "mico_source_overlap": "summary",
    }


def test_names_that_are_not_served_are_bounded_and_shown_as_text(tables):
    for number in range(500):
        metrics.count_unserved(f"absent{number}", succeeded=False)
    for name in ["<b>*", "<b>*", *(f"{number}{'x' * 5000}" for number in range(500))]:
        metrics.count_unserved(name, succeeded=True)
    by_name, others = metrics.unserved()
    assert next(iter(by_name.items())) == ("<b>*", 2)
    assert len(by_name) <= 100 and max(map(len, by_name)) == 255 and sum(by_name.values()) + others == 1002
    page = status_page({"indices": {}, "not_served": {"indices": by_name, "others": others}}, {})
    assert "&lt;b&gt;*" in page and "<b>" not in page


def test_a_cleaned_folder_of_recorded_bodies_comes_back_private(tmp_path):
    recording = Recording(tmp_path / "run" / "bodies" / "shop", workers=1)
    for word in ("one", "two"):
        shutil.rmtree(tmp_path / "run", ignore_errors=True)
        recording.offer({"query": word})
        recording.save(0)
    assert (tmp_path / "run").stat().st_mode & 0o777 == 0o700
    assert len((tmp_path / "run/bodies/shop/0.jsonl").read_bytes().splitlines()) == 2


def test_a_warning_is_repeated_ever_more_rarely(caplog, name, monkeypatch):
    shown_at = []
    for minute in range(200):
        monkeypatch.setattr(repeats, "time", SimpleNamespace(monotonic=lambda minute=minute: 60 * minute))
        warn(logging.getLogger(__name__), "%s: it fails", name)
        shown_at += [minute] * (len(caplog.messages) - len(shown_at))
    assert (shown_at, caplog.messages[0]) == ([0, 10, 30, 70, 150], f"{name}: it fails")
