"""The least roles that the docs give, on the real security plugin."""

import pytest

import mico_os
from mico_os.indexing import sync_in_place
from tests.support.shop import TOPICS, catalogue

ANALYZE = "indices:admin/analyze"
OWN = {
    "settings": {"analysis": {"analyzer": {"own": {"tokenizer": "whitespace", "filter": ["porter_stem"]}}}},
    "mappings": {"properties": {"text": {"type": "text", "analyzer": "own"}}},
}


def on(pattern, *actions):
    return {"index_patterns": [pattern], "allowed_actions": list(actions)}


@pytest.fixture(scope="module")
def roles(secured):
    copying = on("ordinary*", "read", "indices:admin/get", "indices:admin/refresh*", "indices:monitor/settings/get")
    return {
        "read only": secured.user([], [on("mico-*", "read")]),
        "search": secured.user([], [on("mico-*", "read", ANALYZE)]),
        "write": secured.user(["cluster_composite_ops"], [on("mico-*", "crud")]),
        "build": secured.user(
            ["cluster_composite_ops", "indices:data/read/scroll*"], [on("mico-*", "indices_all"), copying]
        ),
    }


@pytest.mark.parametrize("own_mapping", [False, True])
def test_each_role_can_do_its_work_and_no_more(secured, roles, name, shop_model, own_mapping, caplog):
    source = (
        {"from_index": secured.place.ordinary(catalogue(), definition=OWN)} if own_mapping else {"docs": catalogue()}
    )
    for _ in range(2):
        mico_os.index(name, **source, model=shop_model, url=roles["build"])
    with mico_os.Client(name, roles["write"]) as writer:
        for number in range(15):  # more entries than a reader takes in one request
            writer.upsert([{"id": f"n{number}", "text": f"zeppelin {TOPICS['music']}", "late": number}])
        assert writer.update([{"id": "n0", "text": TOPICS["tools"]}]) == writer.delete(["n1"]) == 1
    with mico_os.Client(name, roles["search"]) as reader:
        result = reader.search("zeppelin", sort=[{"late": "desc"}])
        assert (result.total, result.hits[0].id, result.approximate_scores) == (13, "n14", False)
        with pytest.raises(mico_os.EngineError, match="403"):
            reader.delete(["p0"])
        assert [each and each["late"] for each in reader.mget(["n1", "n2"])] == [None, 2]
        assert [len(each.hits) for each in reader.msearch([{"size": 1}, {"size": 2}])] == [1, 2]
    assert name in [each.name for each in mico_os.names(url=roles["read only"]) if each.documents == 414]
    assert mico_os.status(name, url=roles["read only"]).documents == 414
    with pytest.raises(mico_os.EngineError, match="403"):
        mico_os.sync(name, url=roles["write"])
    caplog.clear()
    mico_os.clean(name, unfinished=True, url=roles["build"])
    for task in (mico_os.sync, mico_os.rollback):
        assert task(name, url=roles["build"]).documents == 414
    mico_os.drop(name, url=roles["build"])
    assert "may be left out" not in caplog.text
    assert not secured.place.stored(name)


def test_the_roles_that_export_retrain_and_delete_by_a_filter(secured, roles, name, shop_model, tmp_path):
    mico_os.index(name, catalogue(40), model=shop_model, max_replicas=2, url=roles["build"])
    assert mico_os.Client(name, roles["write"]).delete(filter={"term": {"topic": "music"}}) == 10
    assert mico_os.retrain(name, method="random", url=roles["build"]).comparison
    assert mico_os.sync(name, copy=True, url=roles["build"]).documents == 30
    assert len(list(mico_os.export(name, mapping=tmp_path / "mapping", url=roles["build"]))) == 30
    assert (
        len(list(mico_os.export(name, url=secured.user(["indices:data/read/scroll*"], [on("mico-*", "read")])))) == 30
    )
    assert mico_os.status(name, url=roles["search"]).load is None
    assert mico_os.status(name, url=roles["build"]).load.visits


def test_the_role_that_builds_can_sync_in_place(secured, roles, name, shop_model, monkeypatch):
    monkeypatch.setattr(sync_in_place, "_MIN_COSTLY_DOCUMENTS", 0)
    built = mico_os.index(name, catalogue(40), model=shop_model, url=roles["build"])
    mico_os.Client(name, roles["write"]).update([{"id": "p0", "price": 1}])
    synced = mico_os.sync(name, url=roles["build"])
    assert (synced.indices, synced.stale_statistics) == (built.indices, False)


def test_allow_partial_for_a_role_that_may_only_read(secured, roles, name, shop_model):
    live = secured.place.index(name, model=shop_model)
    secured.place.call("POST", f"/{live.indices[1]}/_close")
    with mico_os.Client(name, roles["read only"]) as client:
        result = client.search("large", exhaustive=True, allow_partial=True)
    assert (list(result.failed_shards), len(result.hits)) == ([1], 10)


def test_a_cluster_wide_pipeline_changes_nothing(secured, name, shop_model):
    place = secured.place
    place.call("PUT", f"/_ingest/pipeline/{name}", {"processors": [{"set": {"field": "stamp", "value": 1}}]})
    settings = {"default_pipeline": name, "final_pipeline": name}
    place.call(
        "PUT", f"/_index_template/{name}", {"index_patterns": [f"mico-{name}*"], "template": {"settings": settings}}
    )
    place.index(name, catalogue(12), model=shop_model)
    place.client(name).upsert(catalogue(13)[12:])
    assert place.contents(name) == {each["id"]: each for each in catalogue(13)}
