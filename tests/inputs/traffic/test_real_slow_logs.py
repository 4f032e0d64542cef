"""A real node writes its slow logs, and they give back the searches that were made."""

from mico_os.inputs.logs.bodies import read_traffic
from tests.support.shop import catalogue
from tests.support.slow_logs import slow_logs

ODD = {"query": {"match": {"title": {"query": '3/4" saw], id[é \\'}}}}
# Shards rewrite this range, since they hold no such date.
LATE = {
    "bool": {"must": [{"match": {"text": {"query": "steel"}}}], "filter": [{"range": {"added": {"gte": "2024-12"}}}]}
}
BODIES = [
    ODD,
    ODD,
    {"query": LATE, "track_total_hits": True, "aggregations": {"b": {"terms": {"field": "brand.keyword", "size": 3}}}},
    {"size": 3, "query": {"query_string": {"query": "red saw"}}, "track_total_hits": False},
    {"query": {"bool": {"must": [{"multi_match": {"query": "drill", "fields": ["title^2.0"]}}]}}},
]


def test_each_search_comes_back_once_as_it_was_written(cluster, tmp_path):
    index = cluster.ordinary(catalogue(30), shards=3)
    choices = [(True, False), (True, True), (False, True)] if "opensearch" in cluster.engine else [(True, False)]
    for shards, requests in choices:
        with slow_logs(cluster, index, tmp_path, shards=shards, requests=requests) as logs:
            for body in BODIES:
                cluster.call("POST", f"/{index}/_search?request_cache=false", body)
        assert [search.body for search in read_traffic(tmp_path).searches] == BODIES
        for path in (logs.text, logs.json):
            searches = read_traffic(path).searches
            assert [search.body for search in searches] == BODIES
            if shards:
                assert len(path.read_text().splitlines()) >= 3 * len(BODIES)
                assert {(search.indices, search.shards) for search in searches} == {((index,), 3)}


def test_a_body_with_its_defaults_spelled_out_finds_the_same(place, name):
    """Also where a required column of a shop's export has a star in its name."""
    place.index(name, [{"id": key, "Name *": "hand saw", "price": key} for key in range(1, 9)], shards=2)
    match = {"query": "saw", "operator": "OR", "prefix_length": 0, "lenient": False, "zero_terms_query": "NONE"}
    price = {"from": 3, "to": 5, "include_lower": False, "include_upper": True, "boost": 1.0}
    query = {
        "must": [{"match": {"Name *": match}}],
        "filter": [{"range": {"price": price}}],
        "adjust_pure_negative": True,
    }
    with place.client(name) as client:
        assert len(client.search("saw").hits) == 8
        assert {hit.id for hit in client.search(body={"query": {"bool": query}}).hits} == {"4", "5"}
