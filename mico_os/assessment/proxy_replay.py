"""Answers searches with the proxy's own code, though not over its HTTP, and measures that beside the source alone."""

import functools
import itertools
import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mico_os.assessment import kinds
from mico_os.engines.opensearch.faults import Fault
from mico_os.engines.steps import Request, drive
from mico_os.errors import InputError, ShardError
from mico_os.evaluation.replay.cluster_cpu import ClusterCpu
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex
from mico_os.evaluation.replay.truth import Found, Truth
from mico_os.evaluation.replay.turns import Turn, take_turns, timeout_of_round
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.generations.opensearch.throttle import Throttle
from mico_os.generations.view import ViewCache
from mico_os.indexing.following.demand import Demand
from mico_os.indexing.following.mapping_changes import source_only_fields
from mico_os.indexing.following.notes import CopyStatus
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.proxy.freshness import Fresh
from mico_os.proxy.sampling.coverage import Controllers
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.search_request import require_servable
from mico_os.proxy.searching.shard_searcher import Bill, ShardSearcher
from mico_os.proxy.shared_cache import SharedCache
from mico_os.records import Json
from mico_os.running.progress import Progress

log = logging.getLogger(__name__)

_FIRST_PASS_SECONDS = 120  # dear searches, or a busy cluster, get a smaller sample and not a longer wait
# A turn must be long beside the steps of 10 ms in which CPU is counted. The first rounds let the JVM compile our path.
_TURN_SECONDS, _WARM_UP_ROUNDS, _ROUNDS = 1.5, 4, 8
_MOST_REPEATS = 3  # of a search in one turn. A few dozen searches say little, however long they are replayed
_CONTROLLERS_BYTES = 1 << 16


@dataclass
class Outcome:
    """Of one held-out search, as it was last answered."""

    search: kinds.Search
    truth: Truth
    by_source: Found
    found: Found
    reason: str | None  # why the source answered
    bill: Bill


class Replayed(NamedTuple):
    outcomes: list[Outcome]
    ours: list[Turn]
    source: list[Turn]


class ProxyReplay:
    """One search at a time, and slower while the cluster is busy."""

    def __init__(
        self,
        engine: OpenSearchEngine,
        source: SourceIndex,
        ordinary: OrdinaryIndex,
        coverage: float,
        exact_totals: bool,
    ) -> None:
        self._cluster, self._ordinary, self._exact_totals = engine.cluster, ordinary, exact_totals
        self._throttle, view = Throttle(engine.cluster, yields_to_searches=True), ViewCache(engine, 0).current()
        status = CopyStatus(
            obstacle=None, index=source.indices[0], shards=source.shards, window=source.window, names=source.names,
            documents=ordinary.documents,
            source_only_fields=source_only_fields(view.bundle.schema, source, set()),
        )  # fmt: skip
        self._fresh = Fresh(view, status)
        controllers = Controllers(coverage, SharedCache(lambda kind, length: (kind * length)(), 1, _CONTROLLERS_BYTES))
        no_follower = Demand([0.0] * Demand.VALUES, 0, 0, is_always_useful=True)
        self._shards = ShardSearcher(source.name, engine, controllers, no_follower, ignores_cost=False)

    def run(self, searches: Sequence[kinds.Search]) -> Replayed:
        outcomes, seconds = self._first_pass(searches)
        size = max(min(round(_TURN_SECONDS * len(outcomes) / seconds), _MOST_REPEATS * len(outcomes)), 1)
        # Each pass over the searches has a timeout of its own.
        passes = ((each, timeout_of_round(number)) for number in itertools.count() for each in outcomes)
        batches = [list(itertools.islice(passes, size)) for _ in range(_WARM_UP_ROUNDS + _ROUNDS)]
        contenders: dict[str, Callable[[tuple[Outcome, str]], Found]] = {
            "ours": lambda each: self._answer(each[0], {"timeout": each[1]}),
            "source": lambda each: self._from_source(each[0].search.body | {"timeout": f"1{each[1]}"}),
        }
        turns = take_turns(contenders, batches, ClusterCpu(self._cluster), warm_up=_WARM_UP_ROUNDS)
        return Replayed(outcomes, *turns.values())

    def _first_pass(self, searches: Sequence[kinds.Search]) -> tuple[list[Outcome], float]:
        """Finds each search's truth. Also returns the seconds that the source took for them all."""
        outcomes, refusals, seconds, deadline = [], [], 0.0, time.monotonic() + _FIRST_PASS_SECONDS
        for search in Progress("replaying", len(searches), "searches").over(searches):
            try:
                began = time.perf_counter()
                by_source = self._from_source(search.body)
                seconds += time.perf_counter() - began
                truth = self._ordinary.truth(search.body)
            except Fault as fault:
                if fault.status != 400:
                    raise
                refusals.append(fault)
                continue
            outcomes.append(Outcome(search, truth, by_source, by_source, None, Bill()))
            self._answer(outcomes[-1], {})
            if time.monotonic() > deadline:
                break
        if not outcomes:
            raise InputError(f"the index refuses every search, the first because: {refusals[0]}")
        if refusals:
            log.warning("the index refuses %s of the searches, the first because: %s", len(refusals), refusals[0])
        return outcomes, seconds

    def _from_source(self, body: Json) -> Found:
        self._throttle.wait()
        response = self._ordinary.send(body)
        self._throttle.note(was_rejected=False)
        return Found.of(response)

    def _answer(self, outcome: Outcome, added: Json) -> Found:
        """Every search is a sample, so overlap settles as it does in a long run."""
        body, outcome.bill, outcome.reason = outcome.search.body | added, Bill(), None
        try:
            if outcome.search.kind in kinds.NEVER_SERVED:
                raise Declined(outcome.search.kind)
            asked = kinds.as_the_proxy_reads(body, self._exact_totals)
            require_servable(asked, self._fresh)
            self._throttle.wait()
            steps = self._shards.search(asked.query, self._fresh, outcome.bill)
            page = drive(steps, functools.partial(self._send, outcome.bill))
        except (Declined, ShardError) as error:
            outcome.reason, outcome.found = getattr(error, "reason", "shard failure"), self._from_source(body)
        else:
            self._throttle.note(was_rejected=False)
            outcome.found = Found.of(page.result.raw, page.result.cost.documents, page.result.cost.shards)
            if page.controller and outcome.truth.size:
                page.controller.note(outcome.truth.kept_by(outcome.found.ids, outcome.found.ranks))
        return outcome.found

    def _send(self, bill: Bill, request: Request) -> Json:
        bill.note_sent(request)
        return self._cluster.send(request)
