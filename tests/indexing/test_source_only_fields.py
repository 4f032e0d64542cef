"""Which fields the source must answer for: those that it has gained, and those that `_source` does not reproduce."""

import contextlib

import pytest

import mico_os
from mico_os.generations.connect import connect
from mico_os.generations.view import ViewCache
from mico_os.indexing.following.mapping_changes import added_fields, source_only_fields
from mico_os.indexing.sources.source_index import SourceIndex
from tests.support.shop import catalogue

TEXT, KEYWORD = {"type": "text"}, {"type": "keyword"}
DEFINITION = {
    "settings": {"analysis": {"analyzer": {"own": {"tokenizer": "standard"}}}},
    "mappings": {
        "dynamic": False,
        "properties": {
            "text": TEXT,
            "title": TEXT | {"analyzer": "own"},
            "topic": KEYWORD,
            "stock": {"type": "object"},
        },
    },
}


def fields_left_to(place, source):
    """None where the copy is of no use."""
    with contextlib.closing(connect(source, place.url)) as engine:
        schema, now = ViewCache(engine, 0).current().bundle.schema, SourceIndex(engine.cluster, source)
    added = added_fields(schema, now)
    return None if added is None else source_only_fields(schema, now, added)


def add(place, source, **properties):
    place.call("PUT", f"/{source}/_mapping", {"properties": properties})


def test_only_a_change_to_an_existing_field_outdates_a_copy(cluster, shop_model):
    source = cluster.ordinary(catalogue(12), definition=DEFINITION)
    mico_os.index(source, from_index=source, model=shop_model, **cluster.where)
    cluster.call("PUT", f"/{source}/_mapping", {"_meta": {"version": 2}})
    assert fields_left_to(cluster, source) == []
    add(cluster, source, text=TEXT | {"fields": {"raw": KEYWORD}}, stock={"properties": {"count": {"type": "long"}}})
    add(cluster, source, brand=KEYWORD | {"copy_to": "title"}, name={"type": "alias", "path": "title"})
    assert fields_left_to(cluster, source) == ["brand", "name", "stock.count", "text.raw", "title"]
    add(cluster, source, topic=KEYWORD | {"ignore_above": 3})
    assert fields_left_to(cluster, source) is None


@pytest.mark.extended
def test_a_build_finds_what_the_source_indexed_under_an_earlier_mapping(cluster, shop_model):
    documents = [*catalogue(40), {"id": "rare", "text": "drill", "note": "once", "price": "unknown"}]
    source = cluster.ordinary(documents, definition=DEFINITION, shards=2)
    add(cluster, source, note=KEYWORD, price={"type": "double"}, unused=KEYWORD, topic=KEYWORD | {"copy_to": "text"})
    add(cluster, source, remark={"type": "alias", "path": "note"})
    cluster.call("PUT", f"/{source}/_mapping", {"dynamic": "strict"})
    cluster.call("POST", f"/{source}/_close")
    cluster.call(
        "PUT", f"/{source}/_settings", {"analysis.analyzer.own": {"tokenizer": "standard", "filter": ["reverse"]}}
    )
    cluster.call("POST", f"/{source}/_open?wait_for_active_shards=1")
    assert mico_os.index(source, from_index=source, model=shop_model, **cluster.where).documents == 41
    assert fields_left_to(cluster, source) == ["note", "price", "remark", "text", "title"]
    mico_os.sync(source, copy=True, **cluster.where)
    assert fields_left_to(cluster, source) == ["note", "price", "remark", "text", "title"]
