"""Calibrates `coverage` on the application's own bodies, as a client will route them.

The truth is an exact search of the new generation, which answers as the index that it copies. So it holds whatever
the bodies boost by, and a sync can calibrate again when that index is gone.
"""

import collections
import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import orjson

from mico_os.dsl.vectors import searches_in
from mico_os.errors import QueryError, UsageError
from mico_os.generations.bundle import OTHER_SHAPES, Bundle, Tuning
from mico_os.generations.manifest import Generation
from mico_os.generations.protocol import Engine
from mico_os.generations.statistics import shards_in
from mico_os.generations.view import View
from mico_os.indexing.first_pass_loss import TruePage, measured_first_passes
from mico_os.model.selection import select_shards
from mico_os.records import Json
from mico_os.search.compile import LiveIndex, compile_query
from mico_os.search.first_pass import first_pass_key
from mico_os.search.pipeline import search
from mico_os.search.query import make_query
from mico_os.search.route import DEFAULT_WEIGHTS, Signals, read_signals
from mico_os.text.counting import Array
from mico_os.training.placement.calibration import COVERAGES, Ranking
from mico_os.training.relevance import PAGE_SIZE, SEARCH_DEPTH, Relevant, ranking_body, steps_of

log = logging.getLogger(__name__)

# With fewer bodies that have hits, a shape's cutoff would be mostly chance.
_FEWEST_FOR_A_SHAPE = 50
_PULL_TO_DEFAULT = 1.0  # weighs as one body, so it only settles the weights that the bodies leave open
_SIGNALS_IN_SHARDS = 0.5  # working all the signals out costs a client more CPU than so many shards cost the engine
_COMPARED_COVERAGES = 0.93, 0.97  # around the default, since the cutoff at any single one is noisy


class _Case(NamedTuple):
    signals: Signals  # all of them
    usual: Signals  # as a body of another shape gets them
    possible: int
    size: int
    hit_shards: list[int]  # of its best hits, in order
    scores: list[float]
    true_page: TruePage


def tuned(engine: Engine, generation: Generation, bundle: Bundle, bodies: Sequence[Json]) -> Bundle:
    if not bodies:
        return bundle
    log.info("calibrating on %s bodies", f"{len(bodies):,}")
    view = View(engine, generation, bundle)
    cases: dict[str, list[_Case]] = collections.defaultdict(list)
    refusals = []
    for body in bodies:
        try:
            if found := _case(engine, view, body):
                cases[found[0]].append(found[1])
        except (QueryError, UsageError) as error:
            refusals.append(error)
    if refusals:
        log.warning("%s of the bodies were left out. The first: %s", f"{len(refusals):,}", refusals[0])
    tunings = {}
    if everything := [case for own in cases.values() for case in own]:
        cutoffs = _ranking(view, everything, DEFAULT_WEIGHTS).cutoffs()
        if len(bundle.model.cutoffs) == len(cutoffs):
            cutoffs = np.minimum(cutoffs, bundle.model.cutoffs)
        tunings[OTHER_SHAPES] = Tuning(DEFAULT_WEIGHTS, cutoffs.tolist(), len(everything))
    for shape, own in cases.items():
        if len(own) >= _FEWEST_FOR_A_SHAPE:
            tunings[shape] = _tuning(view, own)
    first_passes = measured_first_passes(engine, view, [case.true_page for case in everything])
    return replace(bundle, tunings=tunings, first_passes=first_passes, bodies=orjson.dumps(bodies))


def _case(engine: Engine, view: View, body: Json) -> tuple[str, _Case] | None:
    """None for a body that has no hits, is not searched selectively, or is routed by a vector."""
    query = make_query(None, body=body)
    if query.ranks_every_match or not query.size or query.clause is None or searches_in(body):
        return None
    index = LiveIndex(engine, view)
    deep = make_query(None, body=ranking_body(body) | {"track_total_hits": False}, exact=True)
    hits = engine.run(search(index, deep)).hits
    if not hits:
        return None
    compiled = engine.run(compile_query(index, query, ask_engine=False))
    signals, usual = (read_signals(compiled, every) for every in (True, False))
    shards, scores = [hit.shard for hit in hits], [hit.score or 0.0 for hit in hits]
    true_page = TruePage(body, first_pass_key(compiled), hits[:PAGE_SIZE])
    return compiled.shape, _Case(signals, usual, compiled.possible_shards(), query.size, shards, scores, true_page)


def _tuning(view: View, cases: Sequence[_Case]) -> Tuning:
    """The router alone, unless all the signals together spare enough shards to pay for working them out."""

    def tried(weights: Sequence[float]) -> tuple[float, Tuning]:
        ranking = _ranking(view, cases, weights)
        cutoffs = ranking.cutoffs()
        near_default = cutoffs[(_COMPARED_COVERAGES[0] <= COVERAGES) & (_COMPARED_COVERAGES[1] >= COVERAGES)]
        shards = np.mean([ranking.at_cutoff(cutoff, np.ones(1)) for cutoff in near_default])
        return float(shards), Tuning(weights, cutoffs.tolist(), len(cases))

    (usual_shards, usual), (shards, fitted) = map(
        tried, (DEFAULT_WEIGHTS, _fitted_weights(cases, view.generation.shards))
    )
    log.debug("a shape needs %.2f shards by the router alone, and %.2f by all signals", usual_shards, shards)
    return fitted if shards < usual_shards - _SIGNALS_IN_SHARDS else usual


def _relevant(cases: Sequence[_Case]) -> Relevant:
    """A shard's number stands for the hit in it."""
    return Relevant.from_scored([list(zip(case.hit_shards, case.scores, strict=True)) for case in cases])


def _fitted_weights(cases: Sequence[_Case], shards: int) -> Sequence[float]:
    """The weights of the signals under which the top hits are likeliest. A short page is always found whole."""
    from scipy import optimize, special  # a third of a second, which a build without bodies is spared

    cases = [case for case in cases if case.signals.rows is not None and len(case.scores) > case.size]
    if not cases:
        return DEFAULT_WEIGHTS
    rows = np.stack([case.signals.rows for case in cases if case.signals.rows is not None])
    closed = np.array([[not case.possible >> shard & 1 for shard in range(shards)] for case in cases])
    targets = np.array([np.bincount(case.hit_shards[:PAGE_SIZE], minlength=shards) for case in cases]) * ~closed
    targets = targets / np.maximum(targets.sum(axis=1, keepdims=True), 1)

    def loss(weights: Array) -> tuple[float, Array]:
        logs = special.log_softmax(np.where(closed, -1e9, weights @ rows), axis=1)
        away = weights - DEFAULT_WEIGHTS
        gradient = np.einsum("qsz,qz->s", rows, np.exp(logs) - targets) + 2 * _PULL_TO_DEFAULT * away
        return float(_PULL_TO_DEFAULT * away @ away - (targets * logs).sum()), gradient

    return list(map(float, optimize.minimize(loss, np.array(DEFAULT_WEIGHTS), jac=True, method="L-BFGS-B").x))


def _ranking(view: View, cases: Sequence[_Case], weights: Sequence[float]) -> Ranking:
    """What each body keeps as the cutoff falls, counting the shards that a client searches whatever the cutoff."""
    model, count = view.bundle.model, view.generation.shards
    order, worth = np.zeros((len(cases), count), np.int64), np.zeros((len(cases), count))
    for row, case in enumerate(cases):
        signals = case.usual if weights == DEFAULT_WEIGHTS else case.signals
        odds, required = signals.probabilities(weights), signals.required
        selection = select_shards(model, odds, possible=case.possible, required=required)
        # The shards that cannot match come last, and no cutoff reaches them.
        order[row] = selection.order + shards_in(view.statistics.every_shard & ~case.possible)
        worth[row, : len(selection.order)] = selection.cutoffs
    steps, relevant = steps_of(order), _relevant(cases)
    queries, ranks = relevant.arrivals(steps, np.arange(count))
    gains = np.zeros(order.shape)
    np.add.at(gains, (queries, ranks), 1 / relevant.wanted[queries])
    kept = gains.cumsum(axis=1)
    for row, case in enumerate(cases):
        if len(case.scores) < SEARCH_DEPTH:  # all matches are known, and so is when a short page widens the search
            matches = np.bincount(steps[row, case.hit_shards], minlength=count).cumsum()
            kept[row, matches < case.size] = 1
    return Ranking(np.diff(kept, axis=1, prepend=0), (model.sizes / model.sizes.sum())[order], worth)
