"""`mico-os inspect`, and the flags that `train` and `evaluate` share with `index`."""

import json

import pytest

from tests.support.command import run
from tests.support.shop import catalogue


@pytest.fixture
def files(tmp_path):
    (tmp_path / "docs.csv").write_text("sku,title,price\n7,Hand saw,12.5\n8,[red]Axe\x1b[2J,30\n")
    (tmp_path / "log.csv").write_text("query,sku,event,stars\nsaw,7,purchase,4\naxe\x1b[2J,8,click,0\nrake,9,click,1\n")
    return "--docs", tmp_path / "docs.csv", "--log", tmp_path / "log.csv"


def test_json_shows_fields_links_and_warnings(files):
    found = json.loads(run("inspect", *files, "--json").stdout)
    assert (found["documents"], found["id_field"], found["text_fields"]) == (2, "sku", ["title"])
    assert found["fields"][2] == {"name": "price", "use": "not searched", "type": "double", "example": "12.5"}
    log = found["log"]
    assert (log["rows"], log["joined"], log["links"], log["unused_columns"]) == (3, 2, 2, ["stars"])
    assert log["columns"] == ["queries from query, documents from sku, relations from event"]
    link = {"query": "saw", "doc_id": "7", "weight": 5, "relation": "purchase", "text": "Hand saw"}
    assert log["first_links"][0] == link
    assert ["--grade-field" in warning for warning in found["warnings"]] == [True]


def test_users_text_stays_text_and_nothing_is_built(files, tmp_path):
    shown = run("inspect", *files, env={"MICO_OS_DATA_DIR": str(tmp_path / "data")}).output
    assert "[red]Axe\\x1b[2J" in shown and "Unused columns: stars." in shown
    assert "\x1b" not in shown
    assert not (tmp_path / "data").exists()


def test_flags_apply_and_the_log_is_optional(files):
    found = json.loads(run("inspect", *files[:2], "--text-field", "title^2", "--json").stdout)
    assert (found["text_fields"], found["log"]) == (["title^2"], None)
    assert "Links: 0." in run("inspect", *files, "--doc-id-field", "none").stdout


def test_ubi_needs_a_cluster_and_no_other_log(files, tmp_path):
    train = ("train", "--out", tmp_path / "model", "--ubi")
    assert "give --url" in run(*train, *files[:2], code=2).stderr
    assert "not both" in run(*train, *files, code=2).stderr


def test_train_and_evaluate_read_documents_and_log_from_the_cluster(newest, tmp_path):
    documents = list(catalogue(60))
    events = [
        {"user_query": each["title"], "action_name": "click", "event_attributes": {"object": {"object_id": each["id"]}}}
        for each in documents
    ]
    flags = ("--from-index", newest.ordinary(documents), "--log-index", newest.ordinary(events), *newest.flags)
    assert "60 of 60 log rows joined" in run("train", *flags, "--shards", 2, "--out", tmp_path / "model").stderr
    measured = json.loads(run("evaluate", *flags, "--model", tmp_path / "model", "--json").stdout)
    assert measured["by_top"][-1]["link_coverage"] == pytest.approx(1)


def test_recorded_searches_are_shown_without_documents(tmp_path):
    search = '{"index": "shop", "routing": "7"}\n{"query": {"match": {"title": "saw"}}}\n'
    (path := tmp_path / "msearch.ndjson").write_text(search * 2)
    found = json.loads(run("inspect", "--log", path, "--bodies", path, "--json").stdout)
    assert found["bodies"] == found["log"]["traffic"]
    assert [found["bodies"][key] for key in ("searches", "distinct", "indices", "routed")] == [2, 1, {"shop": 2}, 2]
    assert "Read as: _msearch. Searches: 2, 1 distinct." in run("inspect", "--bodies", path).stdout
