"""A mirror makes the copy equal to its source, whatever happened to either."""

import contextlib
import random
import re

import pytest

import mico_os
from mico_os.engines.opensearch.cluster import encode
from mico_os.generations.connect import connect
from mico_os.generations.view import ViewCache
from mico_os.indexing.following import mirror as mirrors
from mico_os.indexing.following import source_changes
from mico_os.indexing.following.mirror import Mirror
from mico_os.indexing.sources.source_index import SourceIndex
from tests.support.proxy import proxy, refusal
from tests.support.shop import TOPICS, catalogue, product


@contextlib.contextmanager
def mirroring(url, name):
    with contextlib.closing(connect(name, url)) as engine:
        views = ViewCache(engine, 0)
        copy = views.current().bundle.schema.copied["id"]
        with contextlib.closing(Mirror(engine, views, SourceIndex(engine.cluster, name), copy, lambda: None)) as mirror:
            yield mirror


def copied(place, model, size=60, **settings):
    source = place.ordinary(catalogue(size), definition={"settings": {"refresh_interval": -1, **settings}}, shards=3)
    mico_os.index(source, from_index=source, model=model, **place.where)
    return source


def bulk(place, source, lines):
    place.call("POST", f"/{source}/_bulk?refresh=true", b"".join(encode(each) + b"\n" for each in lines))


def held(place, source):
    return {hit["_id"]: hit["_source"] for hit in place.call("GET", f"/{source}/_search?size=5000")["hits"]["hits"]}


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.extended)])
def test_random_changes_restarts_and_syncs(cluster, shop_model, monkeypatch, tmp_path, seed):
    """With narrow ranges and pages, a small index takes the paths of a large one."""
    monkeypatch.setattr(source_changes, "_BRANCHES", 2)
    monkeypatch.setattr(source_changes, "_PAGE", 16)
    monkeypatch.setattr(source_changes, "_MOST_LISTED", 1024)
    monkeypatch.setattr(source_changes, "_RECENT_SECONDS", 0)
    rng, source = random.Random(seed), copied(cluster, shop_model)

    def change():
        lines = []
        for number in rng.sample(range(80), rng.randint(1, 12)):
            write = [{"index": {"_id": f"p{number}"}}, product(number, rng.choice(list(TOPICS)), rng)]
            lines += rng.choice([write, write, [{"delete": {"_id": f"p{number}"}}]])
        # Deletes of nothing use up sequence numbers, which spreads the documents' own.
        bulk(cluster, source, lines + [{"delete": {"_id": f"none{n}"}} for n in range(rng.choice([0, 0, 7000]))])

    for restart in range(3):
        change()
        if restart == 2:
            monkeypatch.setenv("MICO_OS_CACHE_DIR", str(tmp_path))  # another machine, with no ledger
        with mirroring(cluster.url, source) as mirror:
            for step in range(5):
                mirror.catch_up()
                assert cluster.contents(source) == held(cluster, source)
                change()
                if (restart, step) == (1, 2):
                    mico_os.sync(source, **cluster.where)


@pytest.mark.extended
def test_changes_by_query_and_a_stalled_followers_writes(newest, shop_model):
    source = copied(newest, shop_model)
    with mirroring(newest.url, source) as mirror:
        mirror.catch_up()
        newest.call("POST", f"/{source}/_delete_by_query?refresh=true&q=topic:tools", {})
        newest.call(
            "POST", f"/{source}/_update_by_query?refresh=true&q=topic:music", {"script": "ctx._source.price = 1"}
        )
        newest.client(source).upsert([{"id": "p1", "text": "stale"}, {"id": "gone", "text": "stale"}])
        newest.client(source).delete(["p2"])
        mirror.catch_up()
    assert newest.contents(source) == held(newest, source)
    assert len(held(newest, source)) == 45


@pytest.mark.extended
def test_a_write_that_shows_after_a_later_one_is_found(newest, shop_model):
    """An engine does not do that on demand, so the proxy hides one document for a while."""
    source, hiding = copied(newest, shop_model), [False]

    def answer(exchange):
        if hiding[0] and exchange.path.startswith(f"/{source}/_msearch"):
            hidden = b'"query":{"bool":{"must_not":{"ids":{"values":["slow"]}},"filter":{"range":\\1}}}'
            return exchange.forward(re.sub(rb'"query":\{"range":(\{"_seq_no":\{.*?\}\})\}', hidden, exchange.body))
        return refusal(403) if "/_stats" in exchange.path else None

    with proxy(newest.url, answer) as url, mirroring(url, source) as mirror:
        mirror.catch_up()
        hiding[0] = True
        bulk(
            newest,
            source,
            [line for key in ("slow", *"abcdefgh") for line in ({"index": {"_id": key}}, {"text": "drill"})],
        )
        mirror.catch_up()
        assert held(newest, source).keys() - newest.contents(source).keys() == {"slow"}
        hiding[0] = False
        mirror.catch_up()
    assert newest.contents(source) == held(newest, source)


def test_another_build_under_the_name_is_left_alone(newest, shop_model):
    source = copied(newest, shop_model, size=12)
    with mirroring(newest.url, source) as mirror:
        newest.index(source, catalogue(20), model=shop_model)
        with pytest.raises(mico_os.ConflictError):
            mirror.catch_up()
    assert len(newest.contents(source)) == 20


def test_an_idle_source_is_not_searched_and_an_unchanged_document_not_written(newest, shop_model):
    source = copied(newest, shop_model)

    def searches():
        return newest.call("GET", f"/{source}/_stats/search")["_all"]["total"]["search"]["query_total"]

    with mirroring(newest.url, source) as mirror:
        newest.fill(source, catalogue(60))
        mirror.catch_up()
        before = searches()
        mirror.catch_up()
        assert (searches(), newest.status(source).writes_since_sync) == (before, 0)


@pytest.mark.extended
def test_a_copy_that_was_changed_behind_its_back_is_mended(newest, shop_model, monkeypatch):
    monkeypatch.setattr(mirrors, "_AUDIT_SECONDS", 0)
    source = copied(newest, shop_model)
    with mirroring(newest.url, source) as mirror:
        mirror.catch_up()
        newest.call("POST", f"/{newest.status(source).indices[0]}/_delete_by_query?refresh=true&q=*", {})
        mirror.catch_up()
    assert newest.contents(source) == held(newest, source)


@pytest.mark.extended
def test_an_id_in_two_shards_of_the_source_is_an_error(newest, shop_model):
    source = copied(newest, shop_model)
    bulk(
        newest,
        source,
        [line for route in "abcdef" for line in ({"index": {"_id": "twice", "routing": route}}, {"text": "x"})],
    )
    with mirroring(newest.url, source) as mirror, pytest.raises(mico_os.InputError, match="'twice' in several shards"):
        mirror.catch_up()
