"""Whether a live generation still routes recent queries as well as it did at training time."""

import random
from collections import defaultdict
from statistics import fmean, pstdev

import numpy as np

from mico_os.errors import InputError
from mico_os.evaluation.measures import coverage_by_query
from mico_os.generations.protocol import Engine
from mico_os.generations.view import REFRESH_SECONDS
from mico_os.indexing.status import Change, Drift
from mico_os.inputs import ReadOptions, Source, read_log
from mico_os.model.model import Model
from mico_os.search.query import make_query
from mico_os.search.searcher import Searcher
from mico_os.text.counting import Array
from mico_os.training.relevance import SEARCH_DEPTH, Relevant, steps_of

_MAX_QUERIES = 1000
_TOLERATED_DROP = 0.05


def measure_drift(engine: Engine, log: Source, read: ReadOptions | None) -> Drift:
    searcher = Searcher(engine, REFRESH_SECONDS, None)
    view = searcher.views.current()
    model, recent = view.bundle.model, read_log(log, read)
    queries = random.Random(0).sample(recent.queries, min(len(recent.queries), _MAX_QUERIES))
    linked: dict[str, set[str]] = defaultdict(set)
    for link in recent.links:
        linked[link.query].add(link.doc_id)
    ids = sorted({key for query in queries for key in linked[query]})
    homes = {copy.id: copy.shard for copy in engine.locate(view.generation, ids)}
    if ids and not homes:
        raise InputError(f"none of the log's documents, such as {ids[0]!r}, is in {engine.name!r}")

    # A shard's number stands for the document in it, so that the assignment is 0, 1, 2 and so on.
    hits = []
    for text in queries:
        query = make_query(text, _source=False, size=SEARCH_DEPTH, exhaustive=True)
        hits.append([(hit.shard, hit.score) for hit in searcher.run(searcher.search(query, compare=False)).hits])
    pairs = [(row, homes[key]) for row, query in enumerate(queries) for key in linked[query] if key in homes]
    rows, link_shards = np.array(pairs, np.int64).reshape(-1, 2).T
    links_wanted = Relevant(rows, link_shards, np.zeros(len(rows), bool), np.bincount(rows, minlength=len(queries)))

    top = 4 if model.shards >= 16 else 2 if model.shards >= 8 else 1
    searched = steps_of(np.array([model.route(query).shards for query in queries]).reshape(-1, model.shards)) < top
    links = _change(model, top, searched, links_wanted, "link_coverage")
    exhaustive = _change(model, top, searched, Relevant.from_scored(hits), "exhaustive_coverage")
    retrain = any(change and change.fallen for change in (links, exhaustive))
    return Drift(top=top, link_coverage=links, exhaustive_coverage=exhaustive, retrain=retrain)


def _change(model: Model, top: int, searched: Array, relevant: Relevant, measure: str) -> Change | None:
    if not relevant.query_count:
        return None
    shares = coverage_by_query(relevant, searched, np.arange(model.shards))[relevant.wanted > 0].tolist()
    now, before = fmean(shares), (model.summary.get(measure) or {}).get(str(top))
    noise = 2 * pstdev(shares) / len(shares) ** 0.5
    fallen = before is not None and before - now > max(_TOLERATED_DROP, noise)
    return Change(queries=len(shares), now=now, at_training=before, fallen=fallen)
