"""Checks a sample of the shards' first pages against the source, after the caller has been answered."""

import asyncio
import logging
import math
import random
from collections.abc import Awaitable, Callable, Coroutine, Sequence
from typing import Any

from mico_os.dsl.vectors import exhaustive_body
from mico_os.engines.opensearch.faults import is_complete
from mico_os.proxy.reporting.metrics import Meters
from mico_os.proxy.sampling.coverage import SAMPLE_PRICE, CoverageController
from mico_os.proxy.sampling.recording import Recording
from mico_os.proxy.searching.caller_connection import CallerConnection
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.search_request import RANKING_KEYS
from mico_os.proxy.searching.shard_searcher import Bill, ShardPage
from mico_os.proxy.settings import ProxySettings
from mico_os.records import Json
from mico_os.search.result import Hit

log = logging.getLogger(__name__)

TIE_DEPTH = 40  # hits past the page, in which the source's ties are looked for
_DRIFT = 0.02  # by which the copy's score of a hit may differ from the source's between syncs
_SAMPLES_AT_ONCE = 2
_SAMPLE_SECONDS = 10  # a sample that takes longer is dropped

_EARLY_SOURCE_SAMPLES, _SOURCE_SAMPLE_SHARE = 50, 0.1  # of samples, in which the source's own page is measured too

Trial = Callable[[Bill], Awaitable[ShardPage]]


class Sampler:
    """For one served name in one worker."""

    def __init__(self, name: str, settings: ProxySettings, meters: Meters, recording: Recording | None) -> None:
        self._name, self._settings, self._meters, self._recording = name, settings, meters, recording
        self._running: set[asyncio.Task[None]] = set()
        self._shadow = CoverageController(settings.coverage, True)  # for its rate of sampling alone
        self._samples = 0

    def offer(self, connection: CallerConnection, page: ShardPage, bill: Bill) -> None:
        """A first page that the shards have answered."""
        for each in page.parts or [page]:
            if each.controller and self._has_room() and each.controller.wants_sample(self._settings.sample):
                self._start(self._compare(connection, each, bill))

    def offer_trial(self, controller: CoverageController | None, connection: CallerConnection, trial: Trial) -> None:
        """A search that the source answers, in shadow or for too low an overlap. `trial` tries it on the shards."""
        if self._has_room() and (controller or self._shadow).wants_sample(self._settings.sample):
            self._start(self._try(connection, trial))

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

    async def _try(self, connection: CallerConnection, trial: Trial) -> None:
        bill, page = Bill(), None
        try:
            page = await trial(bill)
        except Declined as declined:
            self._meters.tried(declined.reason)
        if self._settings.shadow:  # it stands for a live search
            self._meters.priced(bill.on_source, bill.spent, by_shards=page is not None)
        else:
            self._meters.spent_on_sample(bill.spent)
        if page:
            self._meters.searched(page.result.cost)
            self._meters.tried(None)
            for each in page.parts or [page]:
                await self._compare(connection, each, bill)

    async def _compare(self, connection: CallerConnection, page: ShardPage, bill: Bill) -> None:
        """The truth is found under DFS, since each of the source's shards would otherwise score by its own counts."""
        if not page.controller:
            return
        query, price, self._samples = page.query, bill.on_source or 0, self._samples + 1
        body = {key: query.options[key] for key in RANKING_KEYS if key in query.options}
        body |= {"_source": False, "track_total_hits": False} | ({"query": query.clause} if query.clause else {})
        size, deep = query.size, body | {"size": query.size + TIE_DEPTH}
        if (vector := query.facts.vector) and vector.k:
            size, deep = min(size, vector.k), exhaustive_body(deep, vector, size + TIE_DEPTH)
        self._meters.spent_on_sample(SAMPLE_PRICE * price)
        truth = await connection.search_source(
            self._name, {"search_type": "dfs_query_then_fetch"} if "knn" not in deep else {}, deep, "sample"
        )
        if not is_complete(truth):
            return
        overlap, true_hits = kept_share(page.result.hits, truth["hits"]["hits"], size), truth["hits"]["hits"]
        page.controller.note(overlap)
        if page.controller.is_exhausted and self._recording:
            self._recording.falls_short = True
        source_overlap = 1.0 if truth["_shards"]["total"] == 1 and not query.facts.vector else None
        if source_overlap is None and (
            self._samples <= _EARLY_SOURCE_SAMPLES or random.random() < _SOURCE_SAMPLE_SHARE
        ):
            self._meters.spent_on_sample(price)
            own = await connection.search_source(self._name, {}, body | {"size": size}, "sample")
            hits = [Hit(each["_id"], each["_score"], {}, 0, {}) for each in own["hits"]["hits"]]
            source_overlap = kept_share(hits, true_hits, size)
        self._meters.sampled(overlap, source_overlap)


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
