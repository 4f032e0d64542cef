"""`mico_os.assess`: reads the traffic, stops where no gain is possible, and otherwise tries a copy."""

import contextlib
import dataclasses
import logging
import time
from collections.abc import Sequence
from typing import Any

from mico_os.assessment import kinds, verdict
from mico_os.assessment.best_case import Prices, best_prices
from mico_os.assessment.proxy_replay import ProxyReplay
from mico_os.assessment.traffic import read_searches
from mico_os.assessment.trial_copy import trial_name
from mico_os.engines.auth import Auth
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import tolerating
from mico_os.errors import InputError, UsageError
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex
from mico_os.generations.connect import cluster_url
from mico_os.generations.opensearch.disk_space import stored_bytes
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.indexing.index import index as build_copy
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.inputs import ReadOptions, Source
from mico_os.model.cost_model import WORTHWHILE_SAVING
from mico_os.model.selection import DEFAULT_COVERAGE
from mico_os.records import Json
from mico_os.training.train import default_shards

log = logging.getLogger(__name__)

_COUNTED_SEARCHES, _COUNTING_SECONDS = 200, 5  # for the best case, which must be quick to tell


def assess(
    index: str,
    *,
    bodies: Source | None = None,
    log: Source | None = None,
    keep: bool = False,
    shards: int | None = None,
    coverage: float = DEFAULT_COVERAGE,
    exact_totals: bool = False,
    read: ReadOptions | None = None,
    url: str | None = None,
    engine: Any = None,
    auth: Auth | None = None,
) -> Json:
    """Whether `mico-os serve` would pay in front of `index`, on the searches in `bodies` or `log`.

    The index is only read. A trial copy is built and removed again, unless you `keep` it for `serve`.
    """
    if bodies is None and log is None:
        raise UsageError("give the index's searches, as bodies (--bodies) or as a log (--log)")
    if not (url := cluster_url(url, engine, None)) and engine is None:
        raise UsageError("assess reads an index of a cluster: give --url")
    if not isinstance(coverage, int | float) or not 0 < coverage <= 1:
        raise UsageError(f"coverage must be above 0 and at most 1, such as 0.95, not {coverage!r}")
    read = dataclasses.replace(read or ReadOptions(), id_field=None)  # a proxy's copy has its source's ids
    where: Json = {"url": url, "engine": engine, "auth": auth}
    with contextlib.closing(Cluster(url, auth, engine)) as cluster:
        source = SourceIndex(cluster, index)
        ordinary = OrdinaryIndex(cluster, index, window=source.window)
        if not ordinary.documents:
            raise InputError(f"{index} holds no documents")
        traffic = read_searches(source, ordinary, bodies, log, read, exact_totals)
        held_out, shards = traffic.held_out(), min(shards or default_shards(ordinary.documents), ordinary.documents)

        def prices_of(search: kinds.Search, matches: int) -> Prices:
            return best_prices(search, matches, ordinary.documents, source.shards, shards, exact_totals)

        best = [(search, prices_of(search, matches)) for search, matches in _counted(ordinary, held_out)]
        found = verdict.before_building(source, ordinary.documents, traffic, best)
        if source.obstacle or found["best_saving"] < WORTHWHILE_SAVING:
            return found
        with trial_name(cluster, source, keep, where) as name:
            training: Json = traffic.to_train_on(held_out) | ({} if keep else {"replicas": 0})
            live = build_copy(name, from_index=index, shards=shards, read=read, **training, **where)
            size = stored_bytes(cluster, f"{live.indices[0].rpartition('.')[0]}.*")
            copy = {"name": name if keep else None, "shards": shards, "bytes": size}
            replay = ProxyReplay(OpenSearchEngine(name, cluster), source, ordinary, coverage, exact_totals)
            return verdict.after_replay(found | {"copy": copy}, traffic, replay.run(held_out), prices_of, coverage)


def _counted(source: OrdinaryIndex, searches: Sequence[kinds.Search]) -> list[tuple[kinds.Search, int]]:
    """Some of the searches, each with its matches. One that the source refuses is left out."""
    found, deadline = list[tuple[kinds.Search, int]](), time.monotonic() + _COUNTING_SECONDS
    for search in searches[:_COUNTED_SEARCHES]:
        body = {key: search.body[key] for key in ("query", "runtime_mappings", "derived") if key in search.body}
        with tolerating(400):
            found.append((search, source.send(body | {"size": 0, "track_total_hits": True})["hits"]["total"]["value"]))
        if found and time.monotonic() > deadline:
            break
    if not found:
        source.send(searches[0].body)  # raises the engine's own reason
    if not any(matches for _, matches in found):
        raise InputError("no search has a match in this index; are they its own?")
    return found
