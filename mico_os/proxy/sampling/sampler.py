"""Checks a sample of the shards' first pages against the source, after the caller has been answered."""

import asyncio
import logging
import math
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any

from mico_os.engines.opensearch.faults import is_complete
from mico_os.proxy.reporting.metrics import Meters
from mico_os.proxy.sampling.coverage import CoverageController
from mico_os.proxy.sampling.recording import Recording
from mico_os.proxy.searching.caller_connection import CallerConnection
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.search_request import RANKING_KEYS, SearchRequest
from mico_os.proxy.settings import ProxySettings
from mico_os.records import Json
from mico_os.search.result import Hit, Result

log = logging.getLogger(__name__)

TIE_DEPTH = 40  # hits past the page, in which the source's ties are looked for
_DRIFT = 0.02  # by which the copy's score of a hit may differ from the source's between syncs
_SAMPLES_AT_ONCE = 2
_SAMPLE_SECONDS = 10  # a sample that takes longer is dropped

Trial = Callable[[], Awaitable[tuple[Result, CoverageController | None]]]


class Sampler:
    """For one served name in one worker."""

    def __init__(self, name: str, settings: ProxySettings, meters: Meters, recording: Recording | None) -> None:
        self._name, self._rate, self._meters, self._recording = name, settings.sample, meters, recording
        self._running: set[asyncio.Task[None]] = set()
        self._shadow = CoverageController(settings.coverage, True)  # for its rate of sampling alone

    def offer(
        self, controller: CoverageController, asked: SearchRequest, connection: CallerConnection, result: Result
    ) -> None:
        """A first page that the shards have answered."""
        if self._has_room() and controller.wants_sample(self._rate):
            self._start(self._compare(controller, asked, connection, result))

    def offer_trial(
        self, controller: CoverageController | None, asked: SearchRequest, connection: CallerConnection, trial: Trial
    ) -> None:
        """A search that the source answers, in shadow or for too low an overlap. `trial` tries it on the shards."""
        if self._has_room() and (controller or self._shadow).wants_sample(self._rate):
            self._start(self._try(asked, connection, trial))

    def _has_room(self) -> bool:
        return len(self._running) < _SAMPLES_AT_ONCE

    def _start(self, sample: Coroutine[Any, Any, None]) -> None:
        async def in_time() -> None:
            try:
                await asyncio.wait_for(sample, _SAMPLE_SECONDS)
            except Exception as error:
                log.debug("%s: a sample failed with %s", self._name, type(error).__name__)

        self._running.add(task := asyncio.create_task(in_time()))
        task.add_done_callback(self._running.discard)

    async def _try(self, asked: SearchRequest, connection: CallerConnection, trial: Trial) -> None:
        try:
            result, controller = await trial()
        except Declined as declined:
            return self._meters.tried(declined.reason)
        self._meters.searched(result.cost)
        self._meters.tried(None)
        return await self._compare(controller, asked, connection, result) if controller else None

    async def _compare(
        self, controller: CoverageController, asked: SearchRequest, connection: CallerConnection, result: Result
    ) -> None:
        """Under DFS, since each of the source's shards would otherwise score by its own statistics."""
        size, params = asked.query.size, {"search_type": "dfs_query_then_fetch"}
        body = {key: asked.body[key] for key in RANKING_KEYS if key in asked.body}
        body |= {"size": size + TIE_DEPTH, "_source": False, "track_total_hits": False}
        if is_complete(response := await connection.search_source(self._name, params, body, "sample")):
            overlap = kept_share(result.hits, response["hits"]["hits"], size)
            controller.note(overlap)
            self._meters.sampled(overlap)
            if controller.is_exhausted and self._recording:
                self._recording.falls_short = True


def kept_share(ours: Sequence[Hit], theirs: Sequence[Json], size: int) -> float:
    """The share of the source's page that ours keeps. `theirs` are all its hits, to TIE_DEPTH past the page."""
    if not (page := theirs[:size]):
        return 1.0
    last = page[-1]["_score"] or 0
    good = {
        hit["_id"] for at, hit in enumerate(theirs) if at < size or math.isclose(hit["_score"] or 0, last, rel_tol=1e-5)
    }
    tie_goes_on = len(theirs) == size + TIE_DEPTH and theirs[-1]["_id"] in good
    kept = sum(hit.id in good or (tie_goes_on and math.isclose(hit.score or 0, last, rel_tol=_DRIFT)) for hit in ours)
    return min(kept / len(page), 1.0)
