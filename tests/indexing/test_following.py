"""A mirror makes the copy equal to its source, whatever happened to either."""

import random
import re
from unittest import mock
from urllib.parse import quote

import pytest

import mico_os
from mico_os.engines.opensearch.cluster import encode
from mico_os.indexing.following import mirror as mirrors
from mico_os.indexing.following import source_changes
from mico_os.indexing.following.mirror import Mirror
from mico_os.indexing.following.tasks import renew_statistics
from tests.conftest import seeds
from tests.support.interleaving import after
from tests.support.mirroring import copied, mirroring
from tests.support.proxy import proxy, refusal
from tests.support.shop import TOPICS, catalogue, product

pytestmark = pytest.mark.extended


def bulk(place, source, lines):
    place.call("POST", f"/{source}/_bulk?refresh=true", b"".join(encode(each) + b"\n" for each in lines))


def held(place, source):
    return {hit["_id"]: hit["_source"] for hit in place.call("GET", f"/{source}/_search?size=5000")["hits"]["hits"]}


@pytest.mark.parametrize("seed", seeds(2))
def test_random_changes_restarts_and_syncs(cluster, shop_model, monkeypatch, tmp_path, seed):
    """With narrow ranges and pages, a small index takes the paths of a large one."""
    monkeypatch.setattr(source_changes, "_BRANCHES", 2)
    monkeypatch.setattr(source_changes, "_PAGE", 16)
    monkeypatch.setattr(source_changes, "_MAX_LISTED", 1024)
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


def test_a_copy_that_was_changed_behind_its_back_is_mended(newest, shop_model, monkeypatch):
    monkeypatch.setattr(mirrors, "_AUDIT_SECONDS", 0)
    source = copied(newest, shop_model)
    with mirroring(newest.url, source) as mirror:
        mirror.catch_up()
        newest.call("POST", f"/{newest.status(source).indices[0]}/_delete_by_query?refresh=true&q=*", {})
        mirror.catch_up()
    assert newest.contents(source) == held(newest, source)


def test_an_id_in_two_shards_of_the_source_is_an_error(newest, shop_model):
    source = copied(newest, shop_model)
    bulk(
        newest,
        source,
        [line for route in "abcdef" for line in ({"index": {"_id": "twice", "routing": route}}, {"text": "x"})],
    )
    with mirroring(newest.url, source) as mirror, pytest.raises(mico_os.InputError, match="'twice' in several shards"):
        mirror.catch_up()


def test_an_audit_finds_a_changed_document_and_stands_back_to_repair_it(newest, shop_model, monkeypatch):
    monkeypatch.setattr(mirrors, "_AUDIT_SECONDS", 0)
    monkeypatch.setattr(mirrors, "_AUDITED_DOCUMENTS", 500)
    source, stand_back = copied(newest, shop_model, size=12), mock.Mock()
    with mirroring(newest.url, source, stand_back) as mirror:
        mirror.catch_up()
        stand_back.assert_not_called()
        newest.call(
            "POST", f"/mico-{source}.*.*/_update_by_query?refresh=true&q=_id:p3", {"script": "ctx._source.price = 0"}
        )
        mirror.catch_up()
        stand_back.assert_called_once()
        assert newest.contents(source) == held(newest, source)
        # No writer knows where this one is, so only a build can remove it.
        newest.call("PUT", f"/{newest.status(source).indices[0]}/_doc/stray?refresh=true", {"text": "drill"})
        with pytest.raises(mirrors.BeyondRepair):
            mirror.catch_up()


def test_a_lost_shard_of_the_copy_is_told_from_a_failing_source(newest, shop_model, monkeypatch):
    monkeypatch.setattr(mirrors, "_AUDIT_SECONDS", 0)
    source = copied(newest, shop_model, size=12)
    shard = newest.status(source).indices[0]
    with mirroring(newest.url, source) as mirror:
        for closed in (shard, shard, source):  # the first time, it has no ledger yet
            newest.call("POST", f"/{closed}/_close")
            with pytest.raises(mico_os.EngineError) as raised:
                mirror.catch_up()
            assert isinstance(raised.value, mico_os.ShardError) == (closed == shard)
            newest.call("POST", f"/{closed}/_open?wait_for_active_shards=1")
            mirror.catch_up()


@pytest.mark.lengthy
@pytest.mark.parametrize("may_read_statistics", [True, False])
def test_a_restore_with_the_same_sequence_numbers_is_noticed(cluster, shop_model, may_read_statistics):
    source, stand_back = copied(cluster, shop_model), mock.Mock()
    snapshots = f"/_snapshot/{source}"
    cluster.call("PUT", snapshots, {"type": "fs", "settings": {"location": source}})

    def restore(seed):
        other = cluster.ordinary(catalogue(60, seed), shards=3)
        cluster.call("PUT", f"{snapshots}/{other}?wait_for_completion=true", {"indices": other})
        cluster.call("POST", f"/{source}/_close")
        renaming = {"rename_pattern": other, "rename_replacement": source}
        cluster.call("POST", f"{snapshots}/{other}/_restore?wait_for_completion=true", renaming)

    def answer(exchange):
        return refusal(403) if "/_stats" in exchange.path and not may_read_statistics else None

    with proxy(cluster.url, answer) as url:
        with mirroring(url, source, stand_back) as mirror:
            mirror.catch_up()
            restore(seed=1)
            mirror.catch_up()
        assert (stand_back.call_count, cluster.contents(source)) == (1, held(cluster, source))
        restore(seed=2)  # while no follower runs
        with mirroring(url, source) as mirror, mock.patch.object(Mirror, "_audit", return_value=None):
            mirror.catch_up()
    assert cluster.contents(source) == held(cluster, source)
    cluster.call("DELETE", snapshots)


def test_deletes_during_the_first_comparison_do_not_hide_an_earlier_one(newest, shop_model, monkeypatch):
    source = copied(newest, shop_model, size=12)
    bulk(newest, source, [{"delete": {"_id": "p0"}}])
    after(monkeypatch, source_changes.SourceChanges, "poll", lambda: bulk(newest, source, [{"delete": {"_id": "p1"}}]))
    with mirroring(newest.url, source) as mirror:
        mirror.catch_up()
    assert newest.contents(source).keys() == {f"p{number}" for number in range(2, 12)}


ODD_DOCUMENTS = {
    "\t": b'{"text": "drill"}',
    "\u3000 ": b"{}",
    "a\nb\0": b'{"text": 7, "title": [null, "saw", true]}',
    "summary": b'{"text": "drill", "_doc_count": 90000}',
    "comments": b'{/* "text": "hose" */ "text": "drill /* // */" // the end\n}',
    "deep": b'{"raw": ' + b'{"a": ' * 400 + b"1" + b"}" * 401,
    "keys": b'{"raw": {"": 1, ".": 2}, "_op_type": "delete", "\\u0000action": 3}',
    "large": b'{"raw": "' + b"x" * 33_000_000 + b'", "text": "drill"}',
}


def test_whatever_the_engine_accepts_is_built_followed_and_synced(cluster, shop_model):
    mappings = {"dynamic": False, "properties": {"text": {"type": "text"}, "title": {"type": "text"}}}
    mappings["properties"]["raw"] = {"enabled": False}
    source = cluster.ordinary(catalogue(70), definition={"mappings": mappings, "settings": {"max_result_window": 7}})

    def write(suffix):
        lines = (encode({"index": {"_id": key + suffix}}) + b"\n" for key in ODD_DOCUMENTS)
        for action, (key, document) in zip(lines, ODD_DOCUMENTS.items(), strict=True):
            if key == "comments":  # it has a line break
                cluster.call("PUT", f"/{source}/_doc/{key}{quote(suffix)}", document)
            elif not (key == "large" and suffix):
                assert not cluster.call("POST", f"/{source}/_bulk", action + document + b"\n")["errors"]
        cluster.call("POST", f"/{source}/_refresh")

    def ids():
        hits = cluster.call("GET", f"/mico-{source}.*.*/_search?size=200&_source=false")["hits"]["hits"]
        return {hit["_id"] for hit in hits if not hit["_id"].startswith("p")}

    write("")
    bodies = [{"query": {"match": {"text": word}}} for word in ("drill", "hose")]
    assert mico_os.index(source, from_index=source, shards=2, bodies=bodies, **cluster.where).documents == 78
    with mirroring(cluster.url, source) as mirror:
        mirror.catch_up()
        write(" ")
        bulk(cluster, source, [{"delete": {"_id": key}} for key in ("p69", "\t", "large")])
        mirror.catch_up()
    expected = {key + suffix for key in ODD_DOCUMENTS.keys() - {"large"} for suffix in ("", " ")} - {"\t"}
    assert ids() == expected
    assert mico_os.sync(source, copy=True, **cluster.where).documents == 69 + len(expected)
    assert ids() == expected


def test_a_few_writes_and_a_new_field_are_synced_without_a_copy(newest, shop_model):
    source = copied(newest, shop_model, size=200)
    built = newest.status(source)

    def write_and_sync(documents):
        newest.fill(source, documents)
        mirror.catch_up()
        renew_statistics(source, newest.where)
        return newest.status(source)

    with mirroring(newest.url, source) as mirror:
        synced = write_and_sync([{"id": "new", "text": "drill", "brand": "a very long brand", "colour": "red"}])
        assert (synced.indices, synced.writes_since_sync) == (built.indices, 0)
        with newest.client(source) as client:
            assert [hit.id for hit in client.search(body={"query": {"match": {"colour": "red"}}}).hits] == ["new"]
        assert write_and_sync(catalogue(212)[200:]).indices == built.indices
        assert write_and_sync(catalogue(224)[212:]).indices != built.indices  # together they are no longer few


def test_a_strict_copy_takes_the_fields_that_its_source_gains(cluster, shop_model):
    fields = {
        "text": {"type": "text"},
        "id": {"type": "keyword"},
        "parts": {"type": "nested", "properties": {"a": {"type": "long"}}},
    }
    documents = [{"id": each["id"], "text": each["text"]} for each in catalogue(12)]
    source = cluster.ordinary(documents, definition={"mappings": {"dynamic": "strict", "properties": fields}})
    mico_os.index(source, from_index=source, model=shop_model, **cluster.where)
    with mirroring(cluster.url, source) as mirror:
        added = {"code": {"type": "keyword"}, "parts": {"type": "nested", "properties": {"b": {"type": "ip"}}}}
        cluster.call("PUT", f"/{source}/_mapping", {"properties": added})
        cluster.fill(source, [{"id": "x", "code": 1, "parts": {"b": "::1"}}, {"id": "y", "code": "one"}])
        mirror.catch_up()
    assert cluster.contents(source) == held(cluster, source)
