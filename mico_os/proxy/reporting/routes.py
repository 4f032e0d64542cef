"""`/_mico/health`, `/_mico/metrics` and `/_mico/status`. None of them shows a query, a document or an error's text."""

import collections
import time
from collections.abc import Mapping

import orjson

from mico_os.proxy.exchange import Exchange
from mico_os.proxy.reporting import metrics
from mico_os.proxy.reporting.page import Snapshot, status_page
from mico_os.proxy.reporting.verdict import EngineWork, engine_work, verdict
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.served_index import ServedIndex
from mico_os.proxy.settings import ProxySettings
from mico_os.records import Json

PREFIX = "_mico"
SNAPSHOT_SECONDS = 5
_SNAPSHOTS = 3600 // SNAPSHOT_SECONDS  # the page plots the last hour


def _wants_html(exchange: Exchange) -> bool:
    is_browser = b"text/html" in exchange.by_name.get(b"accept", b"")
    return exchange.target.params.get("format", "html" if is_browser else "json") == "html"


class Routes:
    def __init__(self, settings: ProxySettings, served: Mapping[str, ServedIndex]) -> None:
        self._settings, self._served = settings, served
        self._history = {name: collections.deque[Snapshot](maxlen=_SNAPSHOTS) for name in served}

    def take_snapshot(self) -> None:
        totals = metrics.totals()
        for name, served in self._served.items():
            self._history[name].append(Snapshot(time.monotonic(), totals[name], served.freshness.lag))

    async def answer(self, exchange: Exchange) -> None:
        route, status, kind = "/".join(exchange.target.parts[1:]), 200, "application/json"
        if route not in ("health", "metrics", "status"):
            return await exchange.refuse(404, "mico_os_exception", "the routes are health, metrics and status")
        if exchange.method not in ("GET", "HEAD"):
            return await exchange.refuse(405, "mico_os_exception", "this route takes GET", [(b"allow", b"GET, HEAD")])
        if route == "metrics":
            kind, body = "text/plain; version=0.0.4", self._metrics()
        elif route == "health":
            # Whoever answers, searches succeed as long as the cluster can be reached.
            is_healthy = any(each.freshness.is_reachable for each in self._served.values())
            states = {name: self._state(each)[0] for name, each in self._served.items()}
            status = 200 if is_healthy else 503
            body = orjson.dumps({"status": "ok" if is_healthy else "the cluster cannot be reached", "indices": states})
        elif _wants_html(exchange):
            kind, body = "text/html", status_page(self._status(), self._history).encode()
        else:
            body = orjson.dumps(self._status(), option=orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE)
        headers = [(b"content-type", f"{kind}; charset=utf-8".encode()), (b"cache-control", b"no-store")]
        return await exchange.answer(status, [*headers, (b"x-content-type-options", b"nosniff")], body)

    def _state(self, served: ServedIndex) -> tuple[str, str | None]:
        """Who would answer an ordinary search now, and if the source, why."""
        try:
            served.freshness.fresh()
        except Declined as declined:
            return "source", declined.reason
        return ("source", "shadow") if self._settings.shadow else ("shards", None)

    def _metrics(self) -> bytes:
        served = self._served.items()
        lags = [(name, lag) for name, each in served if (lag := each.freshness.lag) is not None]
        fresh = [(name, float(self._state(each)[1] in (None, "shadow"))) for name, each in served]
        totals = metrics.totals()
        savings = [(name, work.saving) for name, each in served if (work := self._engine_work(each, totals[name]))]
        following = [(name, each.demand.cost) for name, each in served]
        return metrics.exposition(
            {
                ("mico_saving", "The engine's work without mico-os over its work with it, since the start."): savings,
                ("mico_following_price", "What following has cost the engine, in estimated ms."): following,
                ("mico_lag_seconds", "How far the copy may be behind its source."): lags,
                ("mico_copy_ready", "1 while the copy is fresh enough to answer."): fresh,
            }
        )

    def _engine_work(self, served: ServedIndex, totals: metrics.Totals) -> EngineWork | None:
        return engine_work(totals, served.demand.cost, self._settings.shadow)

    def _status(self) -> Json:
        totals = metrics.totals()
        indices = {name: self._status_of(each, totals[name]) for name, each in self._served.items()}
        by_name, others = metrics.unserved()
        return {
            "shadow": self._settings.shadow,
            "coverage": self._settings.coverage,
            "indices": indices,
            "not_served": {"indices": by_name, "others": others},
        }

    def _status_of(self, served: ServedIndex, totals: metrics.Totals) -> Json:
        copy_status, (state, reason), view = served.freshness.copy_status, self._state(served), served.freshness.view

        def split(counts: collections.Counter[str]) -> Json:
            reasons = {key: count for key, count in counts.most_common() if key}
            return {"shards": counts[""], "source": sum(reasons.values()), "reasons": reasons}

        def milliseconds(side: str) -> float | None:
            return (seconds := totals.mean(f"{side}_search_seconds")) and 1000 * seconds

        work = self._engine_work(served, totals)
        own: Json = {
            "served": state,
            "reason": reason,
            "lag_seconds": served.freshness.lag,
            "follows": copy_status.owner == self._settings.identity,
            "task": copy_status.task,
            "source_index": copy_status.index or None,
            "existing_indices": copy_status.existing_indices,
            "generation": copy_status.generation,
            "documents": copy_status.documents,
            "shards": view and view.generation.shards,
            "searches": split(totals.answers),
            "trials": split(totals.trials),
            "samples": int(totals.sums["overlap_count"]),
            "overlap": totals.mean("overlap"),
            "mean_shards": totals.mean("shards_searched"),
            "documents_share": totals.mean("documents_share"),
            "highest_coverage": served.controllers.highest_coverage,
            "mean_ms": {side: milliseconds(side) for side in ("shards", "source")},
            "source_shards": copy_status.shards,
            "source_overlap": totals.mean("source_overlap"),
            "saving": work.saving if work else None,
            "engine_ms": work._asdict() if work else None,
        }
        priced, settings = int(totals.sums["source_price_count"]), self._settings
        judged = verdict(own, priced, settings.shadow, settings.coverage, sampling_settles=settings.sample is None)
        return own | {"verdict": judged._asdict()}
