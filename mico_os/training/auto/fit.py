"""The default method: try a few first assignments, and refine the one that serves held-out queries best."""

import logging
from collections.abc import Iterator

import numpy as np

from mico_os.model.towers import softmax
from mico_os.text.counting import Array
from mico_os.training.auto import tuned
from mico_os.training.auto.evidence import Evidence
from mico_os.training.auto.examples import LINKS
from mico_os.training.auto.graph_cut import cut_graph
from mico_os.training.auto.likely_pairs import likely_pairs
from mico_os.training.auto.merit import best_mix
from mico_os.training.auto.refinement import Refinement
from mico_os.training.auto.router_fit import RouterFit
from mico_os.training.mico.fit import MICO, MICO_Q, co_train
from mico_os.training.placement.pair_search import search_pairs
from mico_os.training.settings import Settings
from mico_os.training.size_cap import SIZE_CAP, assign_evenly
from mico_os.training.training_data import Learned, TrainingData

logger = logging.getLogger(__name__)


def fit(data: TrainingData) -> Learned:
    logger.info("sampling queries, and finding their top hits")
    evidence = Evidence(data)

    def tried(start: tuple[Array, float]) -> Refinement:
        refinement = Refinement(evidence, *start)
        refinement.take_round()
        return refinement

    best = max(map(tried, _starts(evidence)), key=lambda refinement: refinement.merit)
    logger.info("refining the best start")
    while not best.is_done:
        best.take_round()
    logger.info("fitting the router")
    # The tuning queries give no pairs, or the network would expect to know those of every query.
    pairs = likely_pairs(data, data.log.texts[evidence.aside :])
    router = RouterFit(evidence, pairs=True)
    router.fit(best.assignment, tuned.LAST_STEPS, search_pairs(data.counted, pairs, best.assignment, data.shards))
    tower = router.tower(best_mix(evidence, router)[1])
    return Learned(best.assignment, tower, tower, SIZE_CAP)


def _starts(evidence: Evidence) -> Iterator[tuple[Array, float]]:
    """Assignments, each with the weight that links get in refining it."""
    data, usual_weight = evidence.data, tuned.LINK_WEIGHTS[len(tuned.LINK_WEIGHTS) // 2]
    weights = [usual_weight]
    can_choose = evidence.held_out.targets[LINKS].nnz >= tuned.FEWEST_TO_CHOOSE
    can_choose &= 1 < data.shards <= tuned.MOST_SHARDS_TO_CHOOSE
    if can_choose:
        weights = [*tuned.LINK_WEIGHTS] * (2 if evidence.edges(usual_weight).weights.nnz < tuned.SMALL_GRAPH else 1)
    for number, seed in enumerate(data.rng("cuts").integers(2**31, size=len(weights)).tolist()):
        logger.info("cutting the graph of queries and documents, %d of %d", number + 1, len(weights))
        cut = cut_graph(evidence.edges(weights[number]).weights, data.shards, seed)
        yield assign_evenly(np.eye(data.shards, dtype=np.float32)[cut]), weights[number]
    if can_choose and evidence.foreign:
        # A cut places documents by their links alone. MICO places them by their text, so new queries can find them.
        logger.info("the log is in other words than the documents: starting from MICO too")
        for recipe in (MICO, MICO_Q):
            yield assign_evenly(softmax(co_train(data, recipe, Settings())[0])), usual_weight
