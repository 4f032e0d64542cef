"""A caller sees through the proxy what the source would show them, on the real security plugin."""

import base64
import json
from urllib.parse import unquote, urlsplit

import pytest

from tests.support.pure_topics import MAPPING, about, documents
from tests.support.serving import Proxy, request

MULTI = ["cluster_composite_ops_ro"]


def on(pattern, *actions, **rules):
    return {"index_patterns": [pattern], "allowed_actions": list(actions or ["read"]), **rules}


def signed_in(url):
    parts = urlsplit(url)
    return {
        "Authorization": "Basic " + base64.b64encode(f"{parts.username}:{unquote(parts.password)}".encode()).decode()
    }


@pytest.fixture(scope="module")
def served(secured):
    """The proxy has the role that the docs give it."""
    source = secured.place.ordinary(documents(), definition=MAPPING)
    following = on(source, "read", "indices:admin/get", "indices:admin/refresh*", "indices:monitor/*")
    own = secured.user(["cluster_composite_ops", "indices:data/read/scroll*"], [on("mico-*", "indices_all"), following])
    with Proxy(own, source, "--shards", 8) as proxy:
        proxy.name = source
        yield proxy.wait_until_ready(source)


CASES = {
    "all rights": lambda source, copy: ("shards", [on(source), on(copy)]),
    "no rights": lambda source, copy: ("source", [on("other")]),
    "only the source": lambda source, copy: ("source", [on(source)]),
    "only the copy": lambda source, copy: ("source", [on(copy)]),
    "some documents": lambda source, copy: (
        "source",
        [on(source, dls=json.dumps({"term": {"brand": "acme"}})), on(copy)],
    ),
    "all documents but one": lambda source, copy: (
        "source",
        [on(source, dls=json.dumps({"bool": {"must_not": {"term": {"rank": 10}}}})), on(copy)],
    ),
    "some of the copy": lambda source, copy: (
        "source",
        [on(source), on(copy, dls=json.dumps({"bool": {"must_not": {"term": {"rank": 10}}}}))],
    ),
    "some fields": lambda source, copy: ("source", [on(source, fls=["~rank"]), on(copy)]),
    "a masked field": lambda source, copy: ("source", [on(source, masked_fields=["brand"]), on(copy)]),
}


@pytest.mark.parametrize("case", CASES)
def test_a_caller_gets_what_the_source_gives_them(secured, served, case):
    who, permissions = CASES[case](served.name, f"mico-{served.name}.*.*")
    headers = signed_in(secured.user(MULTI, permissions))
    body = about(2, sort=[{"id.keyword": "asc"}], size=50)
    for path, sent in [
        ("_search?filter_path=hits,error.type,status", body),
        ("_count", about(2)),
        ("_msearch?filter_path=responses.hits,responses.status,status", [{}, body]),
    ]:
        ours = served.call("POST", f"/{served.name}/{path}", sent, headers)
        theirs = request(secured.url, "POST", f"/{served.name}/{path}", sent, headers)
        assert (ours.status, ours.json, ours.served.partition(";")[0]) == (theirs.status, theirs.json, who)


def test_the_proxys_own_credentials_serve_no_caller(secured, served):
    for headers in ({}, {"Authorization": "Basic " + base64.b64encode(b"admin:wrong").decode()}):
        for method, path in [
            ("POST", f"/{served.name}/_search"),
            ("POST", f"/{served.name}/_doc"),
            ("POST", "/_count"),
        ]:
            response = served.call(method, path, about(2), headers)
            assert (response.status, "Basic" in response.headers["WWW-Authenticate"]) == (401, True)


def test_a_caller_who_may_not_send_an_msearch_is_refused_one(secured, served):
    headers = signed_in(secured.user([], [on(served.name), on(f"mico-{served.name}.*.*")]))
    assert served.call("POST", f"/{served.name}/_search", about(2), headers).served == "shards"
    assert served.call("POST", f"/{served.name}/_msearch", [{}, about(2)], headers).status == 403
    assert served.call("GET", f"/mico-{served.name}.control/_search", None, headers).status == 403
