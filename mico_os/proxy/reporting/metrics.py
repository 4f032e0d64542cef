"""What the proxy counts, and those counts in Prometheus's format."""

import bisect
import collections
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import prometheus_client
from prometheus_client.core import Metric
from prometheus_client.utils import floatToGoString

from mico_os.model.cost_model import WAKING
from mico_os.proxy.reporting.counters import Allocate, CounterTable, added_up
from mico_os.search.result import Cost

_BUCKET_SECONDS = (0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.25, 1, 5, float("inf"))
_BUCKETS = [floatToGoString(each) for each in _BUCKET_SECONDS]  # type: ignore[no-untyped-call]
# By name: its type, its help text, and its labels after `index`.
_METRICS = {
    "mico_searches": ("counter", "Searches, by who answered and why.", ("served", "reason")),
    "mico_trials": ("counter", "Searches tried on the shards off the request's path.", ("served", "reason")),
    "mico_search_seconds": ("histogram", "Time to answer.", ("served", "le")),
    "mico_shards_searched": ("summary", "Shards, in searches of the copy.", ()),
    "mico_documents_share": ("summary", "The share of all documents in those shards.", ()),
    "mico_overlap": ("summary", "The share of the source's page that a sample kept.", ()),
    "mico_source_overlap": ("summary", "The same for the source's own page, scored shard by shard.", ()),
    "mico_source_price": ("summary", "What searches would cost the engine on the source, in estimated ms.", ()),
    "mico_served_price": ("summary", "What the same searches cost it as they were served.", ()),
    "mico_sample_price": ("summary", "What samples cost it.", ()),
}
_COUNTERS_PER_INDEX, _BYTES_PER_KEY = 200, 80  # twice what all reasons and buckets take; a key also has the name
_MAX_UNSERVED_NAMES, _MAX_NAME_LENGTH = 100, 255  # for each worker. Callers choose the names, so both are bounded
_OTHERS = ("not served, others", "")


class WorkerTables(NamedTuple):
    metrics: CounterTable  # by sample name, index and further labels
    unserved: CounterTable  # searches, by the name that they asked for

    @classmethod
    def allocated(cls, allocate: Allocate, names: Sequence[str]) -> "WorkerTables":
        key_bytes = _COUNTERS_PER_INDEX * sum(_BYTES_PER_KEY + len(name.encode(errors="replace")) for name in names)
        return cls(
            CounterTable(allocate, _COUNTERS_PER_INDEX * len(names), key_bytes),
            CounterTable(allocate, _MAX_UNSERVED_NAMES, _MAX_UNSERVED_NAMES * _MAX_NAME_LENGTH),
        )


# This process's tables, and all workers'. Until `count_in` is called they are in its own memory.
_own = WorkerTables.allocated(lambda kind, length: (kind * length)(), ["index"])
_all: Sequence[WorkerTables] = [_own]


def count_in(tables: Sequence[WorkerTables], worker: int) -> None:
    global _own, _all
    _own, _all = tables[worker], tables


class Meters:
    """Counts for one served index."""

    def __init__(self, name: str) -> None:
        self._name = name
        for metric, (kind, *_) in _METRICS.items():
            if kind == "summary":  # shown from the start
                _own.metrics.add((f"{metric}_count", name), 0)
                _own.metrics.add((f"{metric}_sum", name), 0)

    def answered(self, reason: str | None, seconds: float) -> None:
        """`reason` is why the source answered, or None if the shards did."""
        served, bucket = "source" if reason else "shards", _BUCKETS[bisect.bisect_left(_BUCKET_SECONDS, seconds)]
        _own.metrics.add(("mico_searches_total", self._name, served, reason or ""))
        _own.metrics.add(("mico_search_seconds_bucket", self._name, served, bucket))
        self._observe("mico_search_seconds", seconds, served)

    def tried(self, reason: str | None) -> None:
        _own.metrics.add(("mico_trials_total", self._name, "source" if reason else "shards", reason or ""))

    def searched(self, cost: Cost) -> None:
        self._observe("mico_shards_searched", cost.shards)
        self._observe("mico_documents_share", cost.documents_share)

    def priced(self, on_source: float | None, spent: float, by_shards: bool) -> None:
        """`spent` on the shards. Unless they gave the answer, the source's price comes on top."""
        if on_source is not None:
            self._observe("mico_source_price", WAKING + on_source)
            self._observe("mico_served_price", WAKING + (spent if by_shards else spent + on_source))
        elif spent:
            _own.metrics.add(("mico_served_price_sum", self._name), spent)

    def sampled(self, overlap: float, source_overlap: float | None) -> None:
        self._observe("mico_overlap", overlap)
        if source_overlap is not None:
            self._observe("mico_source_overlap", source_overlap)

    def spent_on_sample(self, price: float) -> None:
        self._observe("mico_sample_price", price)

    def _observe(self, metric: str, value: float, *labels: str) -> None:
        _own.metrics.add((f"{metric}_count", self._name, *labels))
        _own.metrics.add((f"{metric}_sum", self._name, *labels), value)


def count_unserved(name: str, succeeded: bool) -> None:
    """Only a search that succeeded is listed by name, so that typos and strangers cannot crowd out the real names."""
    if not (succeeded and _own.unserved.add((name[:_MAX_NAME_LENGTH],))):
        _own.metrics.add(_OTHERS)


def unserved() -> tuple[dict[str, int], int]:
    """Searches of indices that are not served: by name, the most frequent first, and how many more there were."""
    by_name = added_up(each.unserved for each in _all)
    listed = collections.Counter({name: int(count) for (name,), count in by_name.items()})
    return dict(listed.most_common()), int(added_up(each.metrics for each in _all)[_OTHERS])


@dataclass
class Totals:
    """Of one index, over all workers. `answers` and `trials` are by reason, and "" counts the shards."""

    answers: collections.Counter[str] = field(default_factory=collections.Counter)
    trials: collections.Counter[str] = field(default_factory=collections.Counter)
    sums: dict[str, float] = field(default_factory=lambda: collections.defaultdict(float))

    def mean(self, summary: str, since: "Totals | None" = None) -> float | None:
        total, count = (
            self.sums[key] - (since.sums[key] if since else 0) for key in (f"{summary}_sum", f"{summary}_count")
        )
        return total / count if count else None


def totals() -> dict[str, Totals]:
    found: dict[str, Totals] = collections.defaultdict(Totals)
    for (sample, index, *labels), value in added_up(each.metrics for each in _all).items():
        if sample == "mico_searches_total":
            found[index].answers[labels[-1]] += int(value)
        elif sample == "mico_trials_total":
            found[index].trials[labels[-1]] += int(value)
        elif sample.endswith(("_sum", "_count")):
            found[index].sums["_".join([*labels, sample.removeprefix("mico_")])] += value
    return found


def _counted_metrics() -> Iterator[Metric]:
    counts = added_up(each.metrics for each in _all)
    for series in {key[:-1] for key in counts if key[0].endswith("_bucket")}:  # Prometheus's buckets are cumulative
        keys = [(*series, bucket) for bucket in _BUCKETS]
        counts.update(zip(keys, itertools.accumulate([counts.pop(key, 0) for key in keys]), strict=True))
    for name, (kind, text, label_names) in _METRICS.items():
        metric = Metric(name, text, kind)
        for (sample, *labels), value in counts.items():
            if sample.rpartition("_")[0] == name:
                metric.add_sample(sample, dict(zip(("index", *label_names), labels, strict=False)), value)
        yield metric


def exposition(gauges: Mapping[tuple[str, str], Iterable[tuple[str, float]]]) -> bytes:
    """`gauges` has, by metric and help text, the value for each index."""

    class Collector:
        def collect(self) -> Iterator[Metric]:
            yield from _counted_metrics()
            for (name, text), values in gauges.items():
                metric = Metric(name, text, "gauge")
                for index, value in values:
                    metric.add_sample(name, {"index": index}, value)
                yield metric

    return prometheus_client.generate_latest(Collector())
