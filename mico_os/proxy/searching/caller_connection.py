"""Sends the requests of one search with its caller's own headers, and turns whatever goes wrong into a reason."""

import functools
from urllib.parse import quote, urlencode

import msgspec
import orjson

from mico_os.engines.opensearch.cluster import encode
from mico_os.engines.opensearch.faults import Fault, is_complete
from mico_os.engines.steps import Request, Steps, T, drive_async
from mico_os.errors import MicoError
from mico_os.proxy.exchange import Headers
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.responses import read_multi_search, read_search
from mico_os.proxy.searching.shard_searcher import Bill
from mico_os.proxy.upstream import Reply, Unreachable, Upstream
from mico_os.records import Json

_REASONS = {400: "clause", 401: "caller", 403: "caller", 404: "switching"}


class SourceInTrouble(Exception):
    """It refused a search for lack of capacity. The caller gets that refusal, and the source no second request."""

    def __init__(self, reply: Reply) -> None:
        self.reply = reply


class CallerConnection:
    def __init__(self, upstream: Upstream, headers: Headers, typed_keys: bool) -> None:
        self._upstream, self.headers = upstream, headers
        self._search_params = {"typed_keys": "true"} if typed_keys else {}
        self.response_headers: Headers = []

    async def run(self, steps: Steps[T], bill: Bill) -> T:
        try:
            return await drive_async(steps, functools.partial(self._send, bill))
        except (Unreachable, msgspec.DecodeError):
            raise Declined("shard failure") from None
        except MicoError:
            raise Declined("clause") from None

    async def _send(self, bill: Bill, request: Request) -> Json:
        bill.note_sent(request)
        endpoint, params = request.path.rpartition("/")[2], dict(request.params or {})
        params |= {} if endpoint == "_analyze" else self._search_params
        body = request.body if isinstance(request.body, bytes) else encode(request.body)
        reply = await self._upstream.ask(request.method, request.path, urlencode(params), self.headers, body)
        if endpoint == "_msearch" and reply.status in (400, 403):
            raise Fault("", reply.status)  # the searches are then sent one by one
        if reply.status != 200:
            raise Declined(_REASONS.get(reply.status, "shard failure"))
        if endpoint == "_analyze":
            return dict(orjson.loads(reply.body))
        self.response_headers = reply.headers
        responses = read_multi_search(reply.body) if endpoint == "_msearch" else [read_search(reply.body)]
        for each in responses:
            if "error" in each or not is_complete(each):
                raise Declined(_REASONS.get(each.get("status", 0), "shard failure"))
        return {"responses": responses} if endpoint == "_msearch" else responses[0]

    async def search_source(self, name: str, params: dict[str, str], body: Json, reason: str) -> Json:
        """Raises Declined with `reason` for an error, which the source must then give for the caller's own body."""
        path, query = f"/{quote(name, safe='')}/_search", urlencode(params | self._search_params)
        try:
            reply = await self._upstream.ask("POST", path, query, self.headers, msgspec.json.encode(body))
        except Unreachable:
            raise Declined(reason) from None
        if reply.status == 429 or reply.status >= 500:
            raise SourceInTrouble(reply)
        if reply.status != 200:
            raise Declined(reason)
        self.response_headers = reply.headers
        return read_search(reply.body)
