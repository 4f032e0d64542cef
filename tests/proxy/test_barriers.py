"""Which requests must be seen by the next search, through any proxy."""

import time

import pytest

from mico_os.engines.auth import Auth
from mico_os.indexing.following.demand import Demand
from mico_os.indexing.following.notes import CopyStatus, Notes
from mico_os.proxy.freshness import Freshness, needs_barrier
from mico_os.proxy.http.target import Target
from mico_os.proxy.settings import ProxySettings
from tests.support.shop import catalogue

SEEN = """PUT /shop/_doc/1?refresh, POST /shop-1/_update/1?refresh=wait_for, POST /other/_bulk?refresh=true,
GET /_refresh, POST /sh*/_refresh, POST /_aliases, PUT /other/_alias/shop, PUT /shop/_mapping, DELETE /shop-1,
POST /shop-1/_close, POST /_reindex?refresh=true, POST /_snapshot/r/s/_restore, GET /_tasks/node:1,
PUT /shop/type/1?refresh=true"""
NOT_SEEN = """PUT /shop/_doc/1, POST /_bulk?refresh=false, PUT /other/_doc/1?refresh=true, POST /other/_refresh,
POST /_search/scroll, DELETE /_search/scroll, POST /shop/_mget, POST /_plugins/_sql, GET /shop/_mapping, GET /"""


@pytest.mark.parametrize(("requests", "expected"), [(SEEN, True), (NOT_SEEN, False)], ids=["seen", "not seen"])
def test_requests(requests, expected):
    for method, target in map(str.split, requests.split(",")):
        assert needs_barrier(method, Target(target), ["shop", "shop-1"]) == expected, target


def test_a_proxy_that_joins_another_announces_itself_before_it_answers(newest, name):
    settings = ProxySettings(names=(name,), url=newest.url, auth=Auth())
    newest.index(name, catalogue(8), shards=1)
    engine = settings.engine(name)
    notes, barriers = Notes(engine), [0.0]
    notes.publish(CopyStatus(owner="another"), None)
    joining = Freshness(settings, engine, barriers, 0, Demand([0.0] * Demand.VALUES, 0, 5, False))
    began = time.monotonic()
    joining._poll()
    announced = notes.read().standby
    assert announced >= 0 and barriers[0] > began + 1
    joining._poll()
    assert notes.read().standby == announced
