"""`auto`, the default method: chooses shards so that a query's top hits and clicked documents lie in few of them.

1. Logged queries, and queries sampled from the documents, are each linked to the documents that they should find
   (`training_set.py`).
2. METIS cuts that graph into balanced parts (`graph_cut.py`). With enough of a log, several cuts are tried, and for a
   log in another language, MICO's assignments too.
3. The best start is refined in rounds: fit a router, then move documents to where it looks for them (`refinement.py`).
4. The final router is fitted, now also with the top hits of word pairs (`router_fit.py`, `likely_pairs.py`).

With vectors, each document's neighbours join the graph, and the cut is final: refining it for the text's router would
scatter them.

What it keeps true:

- No shard passes the size cap.
- Starts, rounds and the mix of the router's heads are chosen on held-out queries (`validation_score.py`), and a round
  that scores worse is not kept.
- The router's network is fitted on queries that placed no document, so it learns how new queries fare.
- The same seed gives the same model. Every tuned number is in `hyperparameters.py`.
"""

import logging
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from mico_os.model.towers import softmax
from mico_os.text.counting import Array
from mico_os.training.auto import hyperparameters
from mico_os.training.auto.examples import LINKS
from mico_os.training.auto.graph_cut import cut_graph
from mico_os.training.auto.likely_pairs import likely_pairs
from mico_os.training.auto.refinement import Refinement
from mico_os.training.auto.router_fit import RouterFit
from mico_os.training.auto.training_set import TrainingSet
from mico_os.training.auto.validation_score import best_mix
from mico_os.training.matrices import Matrix
from mico_os.training.mico.fit import MICO, MICO_Q, co_train
from mico_os.training.placement.pair_search import search_pairs
from mico_os.training.settings import Settings
from mico_os.training.size_cap import SIZE_CAP, assign_evenly
from mico_os.training.training_data import Learned, TrainingData

logger = logging.getLogger(__name__)

_USUAL_LINK_WEIGHT = hyperparameters.LINK_WEIGHTS[len(hyperparameters.LINK_WEIGHTS) // 2]


def fit(data: TrainingData) -> Learned:
    logger.info("sampling queries, and finding their top hits")
    training_set = TrainingSet(data)

    assignment = (
        _cut_with_vectors(training_set) if data.vectors and data.ranked_by != "text" else _refined(training_set)
    )
    logger.info("fitting the router")
    # The tuning queries give no pairs, or the network would expect to know those of every query.
    pairs = likely_pairs(data, data.log.texts[training_set.tuning_count :])
    router = RouterFit(training_set, pairs=True)
    router.fit(assignment, hyperparameters.LAST_STEPS, search_pairs(data.counted, pairs, assignment, data.shards))
    tower = router.tower(best_mix(training_set, router)[1])
    return Learned(assignment, tower, tower, SIZE_CAP)


def _refined(training_set: TrainingSet) -> Array:
    def after_one_round(start: tuple[Array, float]) -> Refinement:
        refinement = Refinement(training_set, *start)
        refinement.take_round()
        return refinement

    best = max(map(after_one_round, _starts(training_set)), key=lambda refinement: refinement.score)
    logger.info("refining the best start")
    while not best.is_done:
        best.take_round()
    return best.assignment


def _cut_with_vectors(training_set: TrainingSet) -> Array:
    data = training_set.data
    assert data.vectors
    share = hyperparameters.VECTOR_SHARE if data.ranked_by == "both" else hyperparameters.SOLE_VECTOR_SHARE
    text = training_set.edges(_USUAL_LINK_WEIGHT).weights
    text = text * ((1 - share) / (text.sum() or 1))
    edges = sparse.vstack([text, data.vectors.edges() * share], "csr")
    logger.info("cutting the graph of queries, documents and their neighbours")
    return _even_cut(data, edges, int(data.rng("cuts").integers(2**31)))


def _even_cut(data: TrainingData, edges: Matrix, seed: int) -> Array:
    return assign_evenly(np.eye(data.shards, dtype=np.float32)[cut_graph(edges, data.shards, seed)])


def _starts(training_set: TrainingSet) -> Iterator[tuple[Array, float]]:
    """Assignments, each with the weight that links get in refining it."""
    data, weights = training_set.data, [_USUAL_LINK_WEIGHT]
    can_choose = training_set.held_out.targets[LINKS].nnz >= hyperparameters.MIN_TO_CHOOSE
    can_choose &= 1 < data.shards <= hyperparameters.MAX_SHARDS_TO_CHOOSE
    if can_choose:
        is_small = training_set.edges(_USUAL_LINK_WEIGHT).weights.nnz < hyperparameters.SMALL_GRAPH
        weights = [*hyperparameters.LINK_WEIGHTS] * (2 if is_small else 1)
    for number, seed in enumerate(data.rng("cuts").integers(2**31, size=len(weights)).tolist()):
        logger.info("cutting the graph of queries and documents, %d of %d", number + 1, len(weights))
        yield _even_cut(data, training_set.edges(weights[number]).weights, seed), weights[number]
    if can_choose and training_set.foreign:
        # A cut places documents by their links alone. MICO places them by their text, so new queries can find them.
        logger.info("the log is in other words than the documents: starting from MICO too")
        for recipe in (MICO, MICO_Q):
            yield assign_evenly(softmax(co_train(data, recipe, Settings())[0])), _USUAL_LINK_WEIGHT
