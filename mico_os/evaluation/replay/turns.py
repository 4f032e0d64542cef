"""Replays searches through several contenders in turns, so that a machine's changing speed hits them all."""

import logging
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from mico_os.evaluation.replay.truth import Found, Truth

log = logging.getLogger(__name__)

T = TypeVar("T")

CONFIDENCE = 0.95
_CPU_TICK_SECONDS = 0.01  # a process's CPU time is counted in these steps
_LONG_TIMEOUT_MS = 600_000


class Turn(NamedTuple):
    """One contender's pass over one batch."""

    found: list[Found]
    latencies: list[float]
    seconds: float
    cpu_seconds: float  # NaN where it cannot be read

    @property
    def cpu_ms(self) -> float:
        """For each search."""
        return 1000 * self.cpu_seconds / len(self.found)


class Ratio(NamedTuple):
    value: float
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class Measured:
    name: str
    overlap_at_10: float | None
    right_totals: float | None  # the share of the searches
    right_facets: float | None
    median_ms: float
    p99_ms: float
    queries_per_second: float
    engine_cpu_ms: float | None  # a query
    documents_searched: float
    shards_searched: float
    postings_share: float


def timeout_of_round(number: int) -> str:
    """The engine's request cache would answer a count that an earlier round asked for. A timeout is part of its key."""
    return f"{_LONG_TIMEOUT_MS + number}ms"


def take_turns(
    contenders: Mapping[str, Callable[[T], Found]],
    batches: Sequence[Sequence[T]],
    engine_cpu_seconds: Callable[[], float | None],
    *,
    warm_up: int = 0,
    concurrency: int = 1,
) -> dict[str, list[Turn]]:
    """Each batch goes through each contender, starting with another one each time. The first `warm_up` do not count."""
    names, turns = list(contenders), {name: list[Turn]() for name in contenders}
    with ThreadPoolExecutor(concurrency) as pool:

        def run(name: str, batch: Sequence[T]) -> list[tuple[Found, float]]:
            def timed(request: T) -> tuple[Found, float]:
                started = time.perf_counter()
                return contenders[name](request), time.perf_counter() - started

            return list((pool.map if concurrency > 1 else map)(timed, batch))

        for number, batch in enumerate(batches[:warm_up]):
            log.info("warm-up %d of %d", number + 1, warm_up)
            for name in names:
                run(name, batch)
        used = engine_cpu_seconds()
        for number, batch in enumerate(batches[warm_up:]):
            log.info("round %d of %d", number + 1, len(batches) - warm_up)
            for name in names[number % len(names) :] + names[: number % len(names)]:
                started = time.perf_counter()
                found, latencies = map(list, zip(*run(name, batch), strict=True))
                seconds, before, used = time.perf_counter() - started, used, engine_cpu_seconds()
                cpu_seconds = math.nan if used is None or before is None else used - before
                turns[name].append(Turn(found, latencies, seconds, cpu_seconds))
    return turns


def mean_of(values: Iterable[float | None]) -> float | None:
    known = [each for each in values if each is not None]
    return fmean(known) if known else None


def summarised(name: str, turns: Sequence[Turn], truths: Sequence[Truth]) -> Measured:
    """`truths` are for all the turns' searches, in order."""
    found, latencies = [each for turn in turns for each in turn.found], np.concatenate([t.latencies for t in turns])
    pairs, cpu_seconds = list(zip(truths, found, strict=True)), sum(turn.cpu_seconds for turn in turns)
    return Measured(
        name=name,
        overlap_at_10=mean_of(truth.kept_by(own.ids, own.ranks) for truth, own in pairs if truth.size),
        right_totals=mean_of(truth.has_total_of(own) for truth, own in pairs),
        right_facets=mean_of(truth.has_facets_of(own) for truth, own in pairs),
        median_ms=float(np.median(latencies)) * 1000,
        p99_ms=float(np.percentile(latencies, 99)) * 1000,
        queries_per_second=len(found) / sum(turn.seconds for turn in turns),
        engine_cpu_ms=None if math.isnan(cpu_seconds) else max(cpu_seconds, 0) / len(found) * 1000,
        documents_searched=fmean(each.documents for each in found),
        shards_searched=fmean(each.shards for each in found),
        postings_share=fmean(each.postings_share for each in found),
    )


def ratio_of_sums(above: Sequence[float], below: Sequence[float], resolution: float = 0) -> Ratio | None:
    """Of paired measurements, with Student's interval. None where there are too few, or a sum is not positive."""
    count = len(above)
    if count < 2 or not (sum(above) > 0 and sum(below) > 0):
        return None
    shares = np.array(above) / fmean(above) - np.array(below) / fmean(below)
    error = math.hypot(shares.std(ddof=1), resolution / min(fmean(above), fmean(below))) / math.sqrt(count)
    value, width = sum(above) / sum(below), min(special.stdtrit(count - 1, (1 + CONFIDENCE) / 2) * error, 10)
    return Ratio(value, value * math.exp(-width), value * math.exp(width))


def cpu_saving(ours: Sequence[Turn], theirs: Sequence[Turn]) -> Ratio | None:
    return ratio_of_sums([each.cpu_seconds for each in theirs], [each.cpu_seconds for each in ours], _CPU_TICK_SECONDS)
