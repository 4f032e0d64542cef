"""`msearch`, and which searches keep to one replica."""

import asyncio
from urllib.parse import parse_qs, urlsplit

import pytest

import mico_os
from mico_os.search import searcher
from tests.support.proxy import proxy
from tests.support.shop import QUERIES

PLAIN = [{"query": {"match": {"text": text}}, "track_total_hits": False} for text in ("drill", "kettle", "violin")]
BODIES = [
    *({"query": {"match": {"text": text}}} for text in QUERIES),
    {"query": {"match": {"text": "drill"}}, "from": 10},
    {"query": {"match": {"text": "zeppelin"}}},
    {"size": 0, "aggs": {"brands": {"terms": {"field": "brand"}}}},
    {"query": {"term": {"brand": "acme"}}, "sort": [{"price": "desc"}]},
]


@pytest.fixture(scope="module")
def indexed(place, shop_model):
    place.index("multi", model=shop_model)
    return place


def essence(result):
    return result.hits, result.shards, result.total, result.aggregations


def test_each_result_is_that_of_its_own_search(indexed, monkeypatch):
    monkeypatch.setattr(searcher, "_SEARCHES_PER_REQUEST", 7)
    costs = []

    async def concurrently():
        async with mico_os.AsyncClient("multi", **indexed.where) as client:
            return await client.msearch(iter(BODIES), top=2)

    with indexed.client("multi", on_cost=costs.append) as client:
        together = client.msearch(BODIES, top=2)
        assert costs == [each.cost for each in together]
        alone = [essence(client.search(body=body, top=2)) for body in BODIES]
        assert list(map(essence, together)) == list(map(essence, asyncio.run(concurrently()))) == alone
        assert client.msearch([]) == []
        with pytest.raises(mico_os.UsageError, match=r"bodies\[1\]"):
            client.msearch([BODIES[0], "drill"])
        with pytest.raises(mico_os.QueryError):
            client.msearch([BODIES[0], {"query": {"no_such_clause": {}}}])


def test_one_round_trip_and_a_preference_only_for_paging(indexed):
    if not indexed.url:
        pytest.skip("the embedded engine gets no requests")
    asked = []

    def preferences(**options):
        asked.clear()
        client.search(body=PLAIN[0], **options)
        return {parse_qs(urlsplit(each.path).query).get("preference", [None])[0] for each in asked}

    with proxy(indexed.url, asked.append) as url, mico_os.Client("multi", url, refresh_interval=1000) as client:
        client.msearch(PLAIN)
        asked.clear()
        client.msearch(PLAIN)
        assert [each.path for each in asked] == ["/_msearch"]
        assert preferences() == {None}
        assert preferences(from_=10) == preferences(from_=20) != {None} and len(preferences(from_=10)) == 1
        own = preferences(preference="_shards:9")
        assert own == preferences(preference="_shards:9", from_=10) != preferences(preference="another")
