"""Scores a router and an assignment by their coverage of the held-out queries."""

import math

import numpy as np

from mico_os.text.counting import Array
from mico_os.training.auto import hyperparameters
from mico_os.training.auto.router_fit import Mix, RouterFit
from mico_os.training.auto.training_set import TrainingSet
from mico_os.training.exhaustive_search import by_shard
from mico_os.training.matrices import row_sums


def best_mix(training_set: TrainingSet, router: RouterFit) -> tuple[float, Mix]:
    """The highest validation score, and the mix of the router's heads that reaches it."""
    held_out, shards = training_set.held_out, router.shards
    gains = [
        by_shard(target, router.assignment, shards).toarray() / max(np.count_nonzero(row_sums(target)), 1)
        for target in held_out.targets
    ]
    logits = router.logits(held_out.counts)
    few = min(hyperparameters.FEW_SHARDS, math.ceil(shards / hyperparameters.FEW_SHARDS))
    weights = np.array([hyperparameters.HITS_SCORE_WEIGHTS, hyperparameters.LINKS_SCORE_WEIGHTS])
    weights[0] *= hyperparameters.FOREIGN_HITS_FACTOR if training_set.foreign else 1

    def score(probabilities: Array) -> float:
        order = np.argsort(-probabilities, axis=1, kind="stable")[:, :few]
        coverages = np.array([np.take_along_axis(each, order, 1).sum(axis=0).cumsum()[[0, -1]] for each in gains])
        return float((weights * np.log(coverages + hyperparameters.MIN_COVERAGE)).sum())

    shares = hyperparameters.FOREIGN_LINK_SHARES if training_set.foreign else hyperparameters.LINK_SHARES
    mixes = [Mix(share, sharpness) for share in shares for sharpness in hyperparameters.SHARPNESSES]
    return max((score(mix.of(logits)), mix) for mix in (mixes if training_set.has_links else [Mix(0, 1)]))
