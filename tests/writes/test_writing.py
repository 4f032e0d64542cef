"""The contract of live writes, on every engine."""

import asyncio
import contextlib
import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import mico_os
from mico_os import InputError, RejectedError, UsageError
from tests.conftest import seeds
from tests.support.interleaving import after
from tests.support.proxy import proxy
from tests.support.shop import QUERIES, TOPICS, catalogue, product


@pytest.fixture
def client(place, name, shop_model):
    place.index(name, model=shop_model)
    with place.client(name) as client:
        yield client
    mico_os.drop(name, **place.where)


def where_is(client, key):
    (hit,) = client.search(filter={"ids": {"values": [key]}}).hits
    return hit.shard


def test_add_edit_and_delete(client, place, name):
    before = where_is(client, "p0")
    moved = {"id": "p0", "title": "violin", "text": TOPICS["music"]}
    repriced = {**catalogue()[1], "price": 0.5}
    assert client.upsert([{"id": 900, "text": "draft"}, moved, repriced, {"id": 900, "text": "kettle", "new": 3}]) == 3
    assert client.delete(["p2", "p2", "absent"]) == 1
    held = place.contents(name)
    assert (len(held), held["p0"], held["p1"], held["900"]["text"], "p2" in held) == (
        400,
        moved,
        repriced,
        "kettle",
        False,
    )
    assert where_is(client, "p0") != before
    assert "p0" in [hit.id for hit in client.search(TOPICS["music"], top=1).hits]
    assert client.search(filter={"range": {"new": {"gte": 2}}}).total == 1
    assert (client.upsert([]), client.delete([])) == (0, 0)


def test_a_new_word_is_found_outside_the_querys_topic(client, place, name):
    def finds(searcher):
        return "new" in [hit.id for hit in searcher.search("zeppelin drill", top=1).hits]

    with place.client(name, refresh_interval=0.2) as running:
        assert not finds(running)
        client.upsert([{"id": "new", "title": "zeppelin", "text": "zeppelin guitar violin cello"}])
        with place.client(name) as fresh:
            assert finds(client)
            assert finds(fresh)
        time.sleep(0.25)
        assert finds(running)


def test_a_rejected_document_sinks_only_itself_and_keeps_its_old_version(client, place, name):
    bad = [
        {"id": "p0", "text": "violin", "price": "dear"},
        {"id": "é" * 257, "text": "x"},
        {"id": "o", "brand": {"a": 1}},
    ]
    with pytest.raises(RejectedError) as raised:
        client.upsert([*bad, {"id": "good", "text": "kettle"}])
    reasons = dict(raised.value.rejected)
    assert reasons.keys() == {each["id"] for each in bad}
    assert "price" in reasons["p0"]
    assert "512" in reasons["é" * 257]
    held = place.contents(name)
    assert (len(held), held["p0"]) == (401, catalogue()[0])


def test_bad_arguments_write_nothing(client, place, name):
    with pytest.raises(InputError):
        client.upsert([{"id": "fine", "text": "kettle"}, {"text": "no id"}])
    for ids in ("p1", None, {"id": "p1"}):
        with pytest.raises(UsageError):
            client.delete(ids)
    assert place.status(name).writes_since_sync == 0


def test_odd_ids_and_reserved_keys_survive(client, place, name):
    keys = ["a/b?c#d", "tab\there", 'quo"te\n', "007", "*", "漢字"]
    documents = [{"id": key, "text": "kettle", "version": "2", "routing": "x", "pipeline": "y"} for key in keys]
    client.upsert(documents)
    assert [place.contents(name)[key] for key in keys] == documents
    assert client.delete(keys) == len(keys)
    assert len(place.contents(name)) == 400


@pytest.mark.extended
def test_two_writers_leave_one_copy(client, place, name):
    keys = [*range(6), *range(900, 906)]

    def write(topic):
        rng = random.Random(topic)
        with place.client(name) as writer:
            for _ in range(3):
                writer.upsert([product(key, topic, rng) for key in keys])

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(write, TOPICS))
    assert len(place.contents(name)) == 406


@pytest.mark.parametrize("crash_before", [1, 2])
def test_a_crash_midway_loses_nothing_and_the_next_writer_repairs_it(client, place, name, monkeypatch, crash_before):
    engine = place.engine_class
    real, calls = engine.apply, []

    def apply(*arguments):
        calls.append(1)
        if len(calls) == crash_before:
            raise SystemExit
        return real(*arguments)

    edited = {"id": "p0", "text": TOPICS["music"]}
    with monkeypatch.context() as patch, pytest.raises(SystemExit):
        patch.setattr(engine, "apply", apply)
        client.upsert([edited])
    expected = catalogue()[0] if crash_before == 1 else edited
    assert [hit.source for hit in client.search(filter={"ids": {"values": ["p0"]}}).hits] == [expected]
    with place.client(name) as successor:
        successor.delete(["absent"])
    assert place.contents(name)["p0"] == expected


@pytest.mark.extended
def test_sync_makes_scores_those_of_a_fresh_build(client, place, name, shop_model):
    rng = random.Random(1)
    client.upsert([product(number, "tools", rng) for number in range(340, 460)])
    client.delete([f"p{number}" for number in range(30)])
    stale = place.status(name)
    assert (stale.stale_statistics, stale.writes_since_sync, "sync" in stale.advice[0]) == (True, 150, True)
    held = place.contents(name)
    synced = mico_os.sync(name, **place.where)
    assert (synced.stale_statistics, synced.advice, place.contents(name)) == (False, [], held)
    assert mico_os.sync(name, **place.where).generation == synced.generation
    place.index(f"{name}-fresh", held.values(), model=shop_model)
    with place.client(f"{name}-fresh") as fresh:
        for query in QUERIES:
            ours, theirs = ([hit.score for hit in each.search(query, exhaustive=True).hits] for each in (client, fresh))
            assert ours == pytest.approx(theirs, rel=1e-4)


def test_the_async_client_writes(client, place, name):
    async def write():
        async with mico_os.AsyncClient(name, **place.where) as waiting:
            counts = await asyncio.gather(waiting.upsert([{"id": "new", "text": "zeppelin"}]), waiting.delete(["p1"]))
            return counts, [hit.id for hit in (await waiting.search("zeppelin")).hits]

    assert asyncio.run(write()) == ([1, 1], ["new"])


@pytest.mark.extended
@pytest.mark.parametrize("seed", seeds(2))
def test_random_writes_and_rebuilds_agree_with_a_dictionary(place, name, shop_model, seed):
    rng = random.Random(seed)
    live = {each["id"]: each for each in catalogue(40)}
    previous = None
    place.index(name, live.values(), model=shop_model)
    steps = rng.sample(["upsert"] * 9 + ["delete"] * 5 + ["index", "sync", "rollback"] * 2, 20)
    with place.client(name) as client:
        for step in steps:
            numbers = rng.sample(range(50), 5)
            if step == "upsert":
                documents = {f"p{n}": product(n, rng.choice(list(TOPICS)), rng) for n in numbers}
                client.upsert(list(documents.values()))
                live, previous = live | documents, previous and previous | documents
            elif step == "delete":
                keys = {f"p{n}" for n in numbers}
                assert client.delete(keys) == len(keys & live.keys())
                live, previous = ({k: v for k, v in (each or {}).items() if k not in keys} for each in (live, previous))
            elif step == "index":
                live, previous = {each["id"]: each for each in catalogue(rng.randint(30, 45), rng.random())}, live
                place.index(name, live.values(), model=shop_model)
            elif step == "sync":
                mico_os.sync(name, **place.where)
            else:
                with contextlib.nullcontext() if previous else pytest.raises(mico_os.NotFoundError):
                    mico_os.rollback(name, **place.where)
                    live, previous = previous, live
            assert place.contents(name) == live, step


def test_a_delete_is_not_undone_by_an_earlier_edit_that_is_moving(client, place, name, monkeypatch):
    after(monkeypatch, place.engine_class, "apply", lambda: place.client(name).delete(["p0"]))
    client.upsert([{"id": "p0", "text": TOPICS["music"]}])
    assert "p0" not in place.contents(name)


@pytest.mark.extended
def test_a_failed_write_does_not_override_the_next_build(client, place, name, shop_model, monkeypatch):
    edits = [{"id": "p2", "text": "kettle"}, {"id": "gone", "text": "drill"}]
    after(monkeypatch, place.engine_class, "apply", sys.exit)
    with pytest.raises(SystemExit):
        client.upsert(edits)
    client.upsert(edits)
    place.index(name, model=shop_model)
    assert place.contents(name) == {each["id"]: each for each in catalogue()}


@pytest.mark.extended
def test_a_new_field_has_one_type_in_all_shards(client, place, name):
    client.upsert([{"id": "a", "text": TOPICS["tools"], "code": 5, "meta": "x", "serial": 2**60 + 1}])
    for _ in range(2):
        with place.client(name) as other, pytest.raises(RejectedError) as raised:
            music = {"text": TOPICS["music"]}
            other.upsert([music | {"id": "b", "code": "A7"}, music | {"id": "c", "meta": {"a": 1}}])
        assert len(raised.value.rejected) == 2
        assert client.search("guitar drill", sort=[{"code": "DESC"}]).hits[0].id == "a"
        assert [client.search(filter={"term": {"serial": 2**60 + step}}).total for step in (0, 1)] == [0, 1]
        mico_os.sync(name, **place.where)


def test_a_fraction_in_a_field_of_whole_numbers_is_not_cut(place, name):
    place.index(name, [{"id": n, "text": "drill", "cost": n, "serial": 2**60 + n} for n in range(4)], shards=1)
    with place.client(name) as client:
        client.upsert([{"id": "new", "text": "drill", "cost": 2.5}])
        assert [hit.id for hit in client.search(filter={"range": {"cost": {"gt": 2, "lt": 3}}}).hits] == ["new"]
        assert [hit.id for hit in client.search(filter={"term": {"serial": 2**60 + 1}}).hits] == ["1"]


def test_an_upsert_that_would_lose_its_text_is_refused(client, place, name, tmp_path):
    (tmp_path / "edits.csv").write_text("id,name\np1,zeppelin\n")
    with pytest.raises(UsageError, match="title, text"):
        client.upsert(tmp_path / "edits.csv", read=mico_os.ReadOptions(text_fields=["name"]))
    with pytest.raises(InputError, match="title or text"):
        client.upsert(tmp_path / "edits.csv")
    assert (client.upsert(iter([])), place.status(name).writes_since_sync) == (0, 0)


def test_the_engine_is_asked_only_for_new_words_that_its_releases_stem_differently(newest, name, shop_model):
    newest.index(name, model=shop_model)
    asked = []

    def note(exchange):
        asked.extend([exchange.path] * ("/_analyze" in exchange.path or "/_mtermvectors" in exchange.path))

    with proxy(newest.url, note) as url, mico_os.Client(name, url, refresh_interval=0) as client:
        client.upsert([{"id": "a", "text": "Hovering zeppelins_2"}])
        assert [hit.id for hit in client.search("hovered zeppelins_2 airships").hits] == ["a"]
        assert not asked
        client.upsert([{"id": "b", "text": "geologists"}])
        assert len(asked) == 1 and [hit.id for hit in client.search("geologist").hits] == ["b"]
