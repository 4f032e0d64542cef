"""Replays queries through several ways of searching, in turns, and measures each."""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np

from mico_os.records import Json

log = logging.getLogger(__name__)

TOP = 10

Request = str | Json  # a text, or a search body


class Found(NamedTuple):
    ids: list[str]
    documents: int  # searched
    shards: int
    postings_share: float = 1.0


class Truth(NamedTuple):
    """The exhaustive top 10, with every document that ties with its last."""

    ids: frozenset[str]
    size: int

    @classmethod
    def of(cls, hits: Sequence[tuple[str, float | None]], top: int = TOP) -> "Truth":
        """A score is None where hits are sorted by a field."""
        size = min(top, len(hits))
        last = hits[size - 1][1] if size else None
        tied = (key for key, score in hits[size:] if score and last and math.isclose(score, last, rel_tol=1e-5))
        return cls(frozenset([*(key for key, _ in hits[:size]), *tied]), size)

    def kept_by(self, ids: Sequence[str]) -> float:
        return min(len(self.ids.intersection(ids[:TOP])) / self.size, 1)


@dataclass(frozen=True, kw_only=True)
class Measured:
    name: str
    overlap_at_10: float | None
    median_ms: float
    p99_ms: float
    queries_per_second: float
    engine_cpu_ms: float | None  # a query
    documents_searched: float
    shards_searched: float
    postings_share: float


def truth_of(search: Callable[[int], Sequence[tuple[str, float | None]]], top: int = TOP) -> Truth:
    """`search` gives the best so many hits. It is asked deeper only where the ties run on."""
    truth = Truth.of(search(50), top)
    return Truth.of(search(2000), top) if len(truth.ids) == 50 else truth


def replay(
    contenders: Mapping[str, Callable[[Request], Found]],
    queries: Sequence[Request],
    truths: Sequence[Truth],
    engine_cpu_seconds: Callable[[], float | None],
    *,
    rounds: int,
    warm_up: int,
    concurrency: int,
) -> list[Measured]:
    """Each round runs all queries through each contender, starting with another one each time."""
    names = list(contenders)
    latencies: dict[str, list[float]] = {name: [] for name in names}
    found: dict[str, list[Found]] = {}
    wall, cpu = dict.fromkeys(names, 0.0), dict.fromkeys(names, 0.0)

    with ThreadPoolExecutor(concurrency) as pool:

        def run(name: str) -> list[tuple[float, Found]]:
            def timed(query: Request) -> tuple[float, Found]:
                started = time.perf_counter()
                result = contenders[name](query)
                return time.perf_counter() - started, result

            return list((pool.map if concurrency > 1 else map)(timed, queries))

        for number in range(warm_up):
            log.info("warm-up %d of %d", number + 1, warm_up)
            for name in names:
                run(name)
        used = engine_cpu_seconds()
        for number in range(rounds):
            log.info("round %d of %d", number + 1, rounds)
            for name in names[number % len(names) :] + names[: number % len(names)]:
                started = time.perf_counter()
                outcomes = run(name)
                wall[name] += time.perf_counter() - started
                before, used = used, engine_cpu_seconds()
                cpu[name] += math.nan if used is None or before is None else used - before
                latencies[name] += [seconds for seconds, _ in outcomes]
                found[name] = [result for _, result in outcomes]

    measured = []
    for name in names:
        pairs = zip(truths, found[name], strict=True)
        kept = [truth.kept_by(result.ids) for truth, result in pairs if truth.size]
        count = len(latencies[name])
        measured.append(
            Measured(
                name=name,
                overlap_at_10=fmean(kept) if kept else None,
                median_ms=float(np.median(latencies[name])) * 1000,
                p99_ms=float(np.percentile(latencies[name], 99)) * 1000,
                queries_per_second=count / wall[name],
                engine_cpu_ms=None if math.isnan(cpu[name]) else cpu[name] / count * 1000,
                documents_searched=fmean(result.documents for result in found[name]),
                shards_searched=fmean(result.shards for result in found[name]),
                postings_share=fmean(result.postings_share for result in found[name]),
            )
        )
    return measured
