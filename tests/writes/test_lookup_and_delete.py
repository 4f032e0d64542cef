"""`get`, `mget` and deleting by a filter, on both clients and by the command."""

import asyncio
import json

import pytest

import mico_os
from mico_os import InputError, QueryError, ShardError, UsageError
from mico_os.writes import delete_by_filter
from tests.support.command import run
from tests.support.proxy import proxy
from tests.support.shop import TOPICS, catalogue

DOCUMENTS = catalogue(40)


@pytest.fixture
def built(place, name, shop_model):
    return place.index(name, DOCUMENTS, model=shop_model)


def test_get_sees_at_once_what_another_process_did(place, name, built, shop_model):
    odd = {"id": "a/b?c é", "text": "zeppelin", "big": 2**60}
    with place.client(name, refresh_interval=1000) as reader, place.client(name) as writer:
        assert reader.mget(["p3", "none", "p0", "p3", "x" * 600]) == [
            DOCUMENTS[3],
            None,
            DOCUMENTS[0],
            DOCUMENTS[3],
            None,
        ]
        writer.upsert([odd, {"id": 7, "text": "drill"}])
        assert reader.mget([odd["id"], 7]) == [odd, {"id": 7, "text": "drill"}]
        moved = {"id": "p0", "title": TOPICS["music"], "text": TOPICS["music"]}
        writer.upsert([moved])
        writer.delete(["p1"])
        assert (reader.get("p0"), reader.get("p1"), reader.mget([])) == (moved, None, [])
        place.index(name, [{"id": "p2", "text": "rebuilt"}], model=shop_model)
        assert reader.mget(["p2", "p3"]) == [{"id": "p2", "text": "rebuilt"}, None]
        assert run("get", name, "p2", "p3", *place.flags, code=1).stdout == '{"id": "p2", "text": "rebuilt"}\nnull\n'
        for error, ids in ((UsageError, "p2"), (InputError, [None]), (InputError, [""])):
            with pytest.raises(error):
                reader.mget(ids)
        mico_os.drop(name, **place.where)
        with pytest.raises(mico_os.NotFoundError):
            reader.get("p2")


def test_get_asks_only_the_shard_that_holds_the_id(newest, name, shop_model):
    live, asked = newest.index(name, DOCUMENTS, model=shop_model), []
    home = newest.client(name).search(filter={"ids": {"values": ["p0"]}}).hits[0].shard
    with proxy(newest.url, asked.append) as url, mico_os.Client(name, url, refresh_interval=1000) as client:
        client.get("p1")
        asked.clear()
        assert client.mget(["p0", "none"]) == [DOCUMENTS[0], None]
        assert json.loads(asked[0].body)["docs"] == [{"_index": live.indices[home], "_id": "p0"}]
        assert [each.path for each in asked[1:]] == [f"/mico-{name}.control/_mget"]
        newest.call("POST", f"/{live.indices[home]}/_close")
        assert client.get("p1") == DOCUMENTS[1]
        with pytest.raises(ShardError):
            client.get("p0")


def test_deleting_by_a_filter(place, name, built, monkeypatch):
    monkeypatch.setattr(delete_by_filter, "BATCH", 4)
    cheap = [{"term": {"topic": "tools"}}, {"range": {"price": {"lt": 250}}}]
    left = {each["id"]: each for each in DOCUMENTS if each["topic"] != "tools" or each["price"] >= 250}

    async def delete():
        async with mico_os.AsyncClient(name, **place.where) as client:
            assert await client.get("p1") == (await client.mget(["p1"]))[0] == DOCUMENTS[1]
            return await client.delete(filter=cheap)

    assert asyncio.run(delete()) == len(DOCUMENTS) - len(left) > 0
    assert place.contents(name) == left
    assert run("delete", name, "--filter", '{"term": {"topic": "music"}}', *place.flags).stdout == "Deleted: 10\n"
    with place.client(name) as client:
        for arguments in ({}, {"filter": {}}, {"filter": []}, {"filter": "tools"}, {"ids": ["p1"], "filter": cheap}):
            with pytest.raises(UsageError):
                client.delete(**arguments)
        for unsure in ({"no_such_clause": {}}, {"range": {"_seq_no": {"gte": 3}}})[: 2 if place.url else 1]:
            with pytest.raises(QueryError):
                client.delete(filter=unsure)
        assert (client.delete(filter={"term": {"topic": "none"}}), client.count()) == (0, len(left) - 10)


def test_a_document_that_leaves_the_filter_meanwhile_stays(name, shop_model, monkeypatch):
    mico_os.index(name, DOCUMENTS, model=shop_model)
    waiting = ["p0", "p4"]  # one changes after the page is found, and one after it is checked again

    def matching(*arguments, real=delete_by_filter._matching):
        found = real(*arguments)
        if waiting:
            mico_os.Client(name).update([{"id": waiting.pop(), "topic": "saved"}])
        return found

    monkeypatch.setattr(delete_by_filter, "_matching", matching)
    with mico_os.Client(name) as client:
        assert client.delete(filter={"term": {"topic": "tools"}}) == 8
        assert [each["topic"] for each in client.mget(["p0", "p4"])] == ["saved", "saved"]
