"""Whether a live generation still routes recent queries as well as it did at training time."""

import random
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, pstdev

from mico_os.engines.protocol import Engine
from mico_os.errors import InputError
from mico_os.inputs import ReadOptions, Source, read_log
from mico_os.model.model import Model
from mico_os.search.following import REFRESH_SECONDS
from mico_os.search.query import Query
from mico_os.search.session import Session

_MOST_QUERIES = 1000
_TOLERATED_DROP = 0.05


@dataclass(frozen=True, kw_only=True)
class Change:
    queries: int
    now: float
    at_training: float | None
    fallen: bool  # by more than five points, and by more than chance explains


@dataclass(frozen=True, kw_only=True)
class Drift:
    top: int  # the number of shards at which coverage is compared
    link_coverage: Change | None
    exhaustive_coverage: Change | None
    retrain: bool


def measure_drift(engine: Engine, log: Source, read: ReadOptions | None) -> Drift:
    session = Session(engine, REFRESH_SECONDS, None)
    view = session.follower.current()
    model, recent = view.bundle.model, read_log(log, read)
    queries = random.Random(0).sample(recent.queries, min(len(recent.queries), _MOST_QUERIES))
    linked: dict[str, set[str]] = defaultdict(set)
    for link in recent.links:
        linked[link.query].add(link.doc_id)
    ids = sorted({key for query in queries for key in linked[query]})
    homes = {copy.id: copy.shard for copy in engine.locate(view.generation, ids)}
    if ids and not homes:
        raise InputError(f"none of the log's documents, such as {ids[0]!r}, is in {engine.name!r}")

    def top_ten(text: str) -> list[int]:
        query = Query(text, options={"_source": False}, exhaustive=True)
        return [hit.shard for hit in session.run(session.search(query, compare=False)).hits]

    top = 4 if model.shards >= 16 else 2 if model.shards >= 8 else 1
    link_shards = {query: [homes[key] for key in linked[query] if key in homes] for query in queries}
    links = _change(model, top, link_shards, "link_coverage")
    exhaustive = _change(model, top, {query: top_ten(query) for query in queries}, "exhaustive_coverage")
    retrain = any(change and change.fallen for change in (links, exhaustive))
    return Drift(top=top, link_coverage=links, exhaustive_coverage=exhaustive, retrain=retrain)


def _change(model: Model, top: int, relevant: Mapping[str, Sequence[int]], measure: str) -> Change | None:
    shares = []
    for query, shards in relevant.items():
        if shards:
            chosen = model.route(query).shards[:top]
            shares.append(fmean(shard in chosen for shard in shards))
    if not shares:
        return None
    now, before = fmean(shares), (model.summary.get(measure) or {}).get(str(top))
    noise = 2 * pstdev(shares) / len(shares) ** 0.5
    fallen = before is not None and before - now > max(_TOLERATED_DROP, noise)
    return Change(queries=len(shares), now=now, at_training=before, fallen=fallen)
