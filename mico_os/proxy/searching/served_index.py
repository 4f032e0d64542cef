"""One served name in one worker: answers its searches from the shards, and checks a sample against the source."""

import asyncio
import collections
import logging
from collections.abc import MutableSequence
from typing import NamedTuple
from urllib.parse import quote, urlencode

import msgspec
import orjson

from mico_os.engines.opensearch.cluster import encode
from mico_os.engines.opensearch.faults import is_complete
from mico_os.engines.steps import Request, drive_async
from mico_os.errors import MicoError
from mico_os.generations.view import View
from mico_os.proxy.exchange import Headers
from mico_os.proxy.freshness import Fresh, Freshness
from mico_os.proxy.reporting.metrics import Meters
from mico_os.proxy.searching.callers import Callers
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.overlap import TIE_DEPTH, CoverageController, kept_share
from mico_os.proxy.searching.recording import Recording
from mico_os.proxy.searching.responses import read_search
from mico_os.proxy.searching.search_request import SearchRequest
from mico_os.proxy.settings import ProxySettings
from mico_os.proxy.upstream import Unreachable, Upstream
from mico_os.records import Json
from mico_os.search.compiled import Compiled
from mico_os.search.plan import Plan
from mico_os.search.result import Result

log = logging.getLogger(__name__)

_MOST_SHAPES = 200
_SAMPLES_AT_ONCE = 2
_SAMPLE_SECONDS = 10  # a sample that takes the source longer is dropped
# A scored search has a branch for each shard, and every shard reads them all. Reading this many costs as much as one
# visit to a shard. An unscored one has no branches, and is worth it while it skips this share.
_BRANCHES_A_VISIT, _LEAST_SKIPPED = 8, 0.25
_EXPANSION_VISITS = 10  # what each of the source's shards spends on fuzzy words, which we expand once
_RANKING = ("query", "post_filter", "min_score", "rescore", "sort", "runtime_mappings", "derived")


class Found(NamedTuple):
    result: Result
    headers: Headers  # of the engine's response


class _Attempt:
    """Steers one search, and sends its requests with the caller's own headers."""

    def __init__(self, served: "ServedIndex", view: View, headers: Headers, typed_keys: bool) -> None:
        self._served, self._view, self._headers, self._typed_keys = served, view, headers, typed_keys
        self._source_shards = served.freshness.copy_status.shards
        self.controller: CoverageController | None = None
        self.is_trial = False  # its result is only measured
        self.response_headers: Headers = []

    def coverage(self, shape: str) -> float:
        self.controller = self._served.controller(self._view, shape)
        if self.controller.is_exhausted and not self.is_trial:
            raise Declined("overlap")
        return self.controller.coverage

    def approve(self, shards: int, compiled: Compiled) -> None:
        if compiled.needs_dfs:
            raise Declined("clause")
        ours = shards / (1 - _LEAST_SKIPPED)
        if compiled.query.needs_scores and compiled.node.local:
            ours = shards + shards * (shards - 1) / _BRANCHES_A_VISIT
        # A source with fewer shards than the copy has larger ones, so it counts as no cheaper.
        theirs = max(self._view.generation.shards, self._source_shards)
        theirs += _EXPANSION_VISITS * self._source_shards * compiled.node.expands
        if shards > 1 and ours > theirs and not self._served.ignores_cost:
            raise Declined("cost")

    async def send(self, request: Request) -> Json:
        is_search = request.path.endswith("/_search")
        params = {**(request.params or {}), **({"typed_keys": "true"} if is_search and self._typed_keys else {})}
        reply = await self._served.upstream.ask(
            request.method, request.path, urlencode(params), self._headers, encode(request.body)
        )
        if reply.status != 200:
            raise Declined(
                {400: "clause", 401: "caller", 403: "caller", 404: "switching"}.get(reply.status, "shard failure")
            )
        if not is_search:
            return dict(orjson.loads(reply.body))
        response, self.response_headers = read_search(reply.body), reply.headers
        if not is_complete(response):
            raise Declined("shard failure")
        return response


class ServedIndex:
    def __init__(
        self, settings: ProxySettings, name: str, upstream: Upstream, barriers: MutableSequence[float]
    ) -> None:
        self.name, self.upstream, self._settings = name, upstream, settings
        self.engine, self.ignores_cost = settings.engine(name), settings.ignore_cost
        self.freshness = Freshness(settings, self.engine, barriers, settings.names.index(name))
        self.meters = Meters(name)
        self.recording = Recording(settings.recorded(name), settings.workers) if settings.record else None
        self._callers = Callers(name, self.engine.cluster, upstream)
        self._controllers: collections.OrderedDict[tuple[str, str], CoverageController] = collections.OrderedDict()
        self._samples: set[asyncio.Task[None]] = set()
        self._shadowed = CoverageController(settings.coverage, True)  # for its rate of sampling alone

    def controller(self, view: View, shape: str) -> CoverageController:
        key = (view.bundle.schema.copied or {})["id"], shape
        if key not in self._controllers:
            self._controllers[key] = CoverageController(self._settings.coverage, shape in view.bundle.tunings)
            if len(self._controllers) > _MOST_SHAPES:
                self._controllers.popitem(last=False)
        self._controllers.move_to_end(key)
        return self._controllers[key]

    @property
    def highest_coverage(self) -> float:
        return max((controller.coverage for controller in self._controllers.values()), default=self._settings.coverage)

    async def search(
        self, fresh: Fresh, asked: SearchRequest, headers: Headers, typed_keys: bool, multi: bool
    ) -> Found:
        """`headers` are the caller's, for a body of JSON. Raises Declined where the source must answer."""
        view, rate = fresh.view, self._settings.sample
        if self._settings.shadow:
            if self._callers.was_cleared(headers, view):
                self._record(asked)
            if self._shadowed.wants_sample(rate):
                self._sample(view, asked, headers, None, None)
            raise Declined("shadow")
        await self._callers.require_clearance(headers, view, multi)
        self._record(asked)
        attempt = _Attempt(self, view, headers, typed_keys)
        try:
            result = await self._run(view, asked, attempt)
        except Declined as declined:
            if declined.reason == "overlap" and attempt.controller and attempt.controller.wants_sample(rate):
                self._sample(view, asked, headers, None, None)
            raise
        self.meters.searched(result.cost)
        if attempt.controller and attempt.controller.wants_sample(rate):
            self._sample(view, asked, headers, result, attempt.controller)
        return Found(result, attempt.response_headers)

    def _record(self, asked: SearchRequest) -> None:
        if self.recording and asked.query.clause and not asked.query.needs_every_match:
            self.recording.offer({key: asked.body[key] for key in (*_RANKING, "size") if key in asked.body})

    async def _run(self, view: View, asked: SearchRequest, attempt: _Attempt) -> Result:
        try:
            result = await drive_async(Plan(self.engine, view, asked.query, True, attempt).steps(), attempt.send)
        except (Unreachable, msgspec.DecodeError):
            raise Declined("shard failure") from None
        except MicoError:
            raise Declined("clause") from None
        if result.approximate_scores or result.aggregations_are_partial:
            raise Declined("clause")
        if len(result.hits) < len(result.raw["hits"]["hits"]):
            raise Declined("recent write")  # a document is moving, and so is in two shards
        return result

    def _sample(
        self,
        view: View,
        asked: SearchRequest,
        headers: Headers,
        result: Result | None,
        controller: CoverageController | None,
    ) -> None:
        if len(self._samples) < _SAMPLES_AT_ONCE:
            self._samples.add(task := asyncio.create_task(self._measure(view, asked, headers, result, controller)))
            task.add_done_callback(self._samples.discard)

    async def _measure(
        self,
        view: View,
        asked: SearchRequest,
        headers: Headers,
        result: Result | None,
        controller: CoverageController | None,
    ) -> None:
        """Without a result, the shards are searched here."""
        try:
            if result is None:
                await self._callers.require_clearance(headers, view, multi=False)
                attempt = _Attempt(self, view, headers, typed_keys=False)
                attempt.is_trial = True
                result, controller = await self._run(view, asked, attempt), attempt.controller
                self.meters.searched(result.cost)
                self.meters.tried(None)
            if controller:
                await self._compare(asked, headers, result, controller)
        except Declined as declined:
            self.meters.tried(declined.reason)
        except Exception as error:
            log.debug("a sample failed with %s", type(error).__name__)

    async def _compare(
        self, asked: SearchRequest, headers: Headers, result: Result, controller: CoverageController
    ) -> None:
        """Under DFS, since each of the source's shards would otherwise add chance of its own to the scores."""
        query = asked.query
        body = {key: asked.body[key] for key in _RANKING if key in asked.body}
        body |= {"size": query.offset + query.size + TIE_DEPTH, "_source": False, "track_total_hits": False}
        path, params = f"/{quote(self.name, safe='')}/_search", "search_type=dfs_query_then_fetch"
        async with asyncio.timeout(_SAMPLE_SECONDS):
            reply = await self.upstream.ask("POST", path, params, headers, encode(body))
        if reply.status == 200 and is_complete(response := orjson.loads(reply.body)):
            overlap = kept_share(result.hits, response["hits"]["hits"], query.offset, query.size)
            controller.note(overlap)
            self.meters.sampled(overlap)
            if controller.is_exhausted and self.recording:
                self.recording.falls_short = True
