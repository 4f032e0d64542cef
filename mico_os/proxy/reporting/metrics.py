"""What the proxy counts. Each worker writes to files of its own, and any of them can add up all."""

import collections
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field

import prometheus_client
from prometheus_client import multiprocess
from prometheus_client.core import GaugeMetricFamily, Metric

from mico_os.search.result import Cost

_SECONDS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 1, 5)
_ANSWERS = prometheus_client.Counter(
    "mico_searches", "Searches, by who answered and why.", ["index", "served", "reason"]
)
_TRIALS = prometheus_client.Counter(
    "mico_trials", "Searches tried on the shards off the request's path.", ["index", "served", "reason"]
)
_TIMES = prometheus_client.Histogram("mico_search_seconds", "Time to answer.", ["index", "served"], buckets=_SECONDS)
_SHARDS = prometheus_client.Summary("mico_shards_searched", "Shards, in searches of the copy.", ["index"])
_SHARES = prometheus_client.Summary("mico_documents_share", "The share of all documents in those shards.", ["index"])
_OVERLAPS = prometheus_client.Summary("mico_overlap", "The share of the source's page that a sample kept.", ["index"])


class Meters:
    """Those of one served name."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._shards, self._shares, self._overlaps = (each.labels(name) for each in (_SHARDS, _SHARES, _OVERLAPS))
        self._by_reason: dict[str | None, tuple[prometheus_client.Counter, prometheus_client.Histogram]] = {}

    def answered(self, reason: str | None, seconds: float) -> None:
        """`reason` is why the source did."""
        if reason not in self._by_reason:
            served = "source" if reason else "shards"
            self._by_reason[reason] = (
                _ANSWERS.labels(self._name, served, reason or ""),
                _TIMES.labels(self._name, served),
            )
        count, times = self._by_reason[reason]
        count.inc()
        times.observe(seconds)

    def tried(self, reason: str | None) -> None:
        _TRIALS.labels(self._name, "source" if reason else "shards", reason or "").inc()

    def searched(self, cost: Cost) -> None:
        self._shards.observe(cost.shards)
        self._shares.observe(cost.documents_share)

    def sampled(self, overlap: float) -> None:
        self._overlaps.observe(overlap)


@dataclass
class Totals:
    """Of one name, over all workers. In `answers` and `trials`, the key "" counts the shards, and others the source."""

    answers: collections.Counter[str] = field(default_factory=collections.Counter)
    trials: collections.Counter[str] = field(default_factory=collections.Counter)
    sums: dict[str, float] = field(default_factory=lambda: collections.defaultdict(float))

    def mean(self, summary: str, since: "Totals | None" = None) -> float | None:
        total, count = (
            self.sums[key] - (since.sums[key] if since else 0) for key in (f"{summary}_sum", f"{summary}_count")
        )
        return total / count if count else None


def _counted() -> list[Metric]:
    return list(multiprocess.MultiProcessCollector(None).collect())  # type: ignore[no-untyped-call]


def totals() -> dict[str, Totals]:
    found: dict[str, Totals] = collections.defaultdict(Totals)
    for sample in (sample for metric in _counted() for sample in metric.samples):
        own = found[sample.labels["index"]]
        if "reason" in sample.labels:
            (own.trials if sample.name.startswith("mico_trials") else own.answers)[sample.labels["reason"]] += int(
                sample.value
            )
        elif "le" not in sample.labels:
            own.sums["_".join(filter(None, [sample.labels.get("served"), sample.name.removeprefix("mico_")]))] += (
                sample.value
            )
    return found


def exposition(gauges: Mapping[tuple[str, str], Iterable[tuple[str, float]]]) -> bytes:
    """`gauges` has, by metric and help text, the value for each name."""

    class Everything:
        def collect(self) -> Iterator[Metric]:
            yield from _counted()
            for (metric, text), values in gauges.items():
                family = GaugeMetricFamily(metric, text, labels=["index"])
                for name, value in values:
                    family.add_metric([name], value)
                yield family

    return prometheus_client.generate_latest(Everything())
