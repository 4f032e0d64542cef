"""Which requests must be seen by the next search."""

import pytest

from mico_os.proxy.freshness import needs_barrier
from mico_os.proxy.http.target import Target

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
