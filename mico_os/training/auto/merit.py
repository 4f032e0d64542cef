"""Judges a router and an assignment by the held-out queries."""

import math

import numpy as np

from mico_os.text.counting import Array
from mico_os.training.auto import tuned
from mico_os.training.auto.evidence import Evidence
from mico_os.training.auto.router_fit import Mix, RouterFit
from mico_os.training.exhaustive_search import by_shard
from mico_os.training.matrices import row_sums


def best_mix(evidence: Evidence, router: RouterFit) -> tuple[float, Mix]:
    """The mix of the router's heads with the highest merit, after that merit."""
    held_out, shards = evidence.held_out, router.shards
    gains = [
        by_shard(target, router.assignment, shards).toarray() / max(np.count_nonzero(row_sums(target)), 1)
        for target in held_out.targets
    ]
    logits, few = router.logits(held_out.counts), min(tuned.FEW_SHARDS, math.ceil(shards / tuned.FEW_SHARDS))
    weights = np.array([tuned.HITS_MERIT, tuned.LINKS_MERIT])
    weights[0] *= tuned.FOREIGN_HITS_MERIT if evidence.foreign else 1

    def merit(probabilities: Array) -> float:
        order = np.argsort(-probabilities, axis=1, kind="stable")[:, :few]
        coverages = np.array([np.take_along_axis(each, order, 1).sum(axis=0).cumsum()[[0, -1]] for each in gains])
        return float((weights * np.log(coverages + tuned.LEAST_COVERAGE)).sum())

    shares = tuned.FOREIGN_LINK_SHARES if evidence.foreign else tuned.LINK_SHARES
    mixes = [Mix(share, sharpness) for share in shares for sharpness in tuned.SHARPNESSES]
    return max((merit(mix.of(logits)), mix) for mix in (mixes if evidence.has_links else [Mix(0, 1)]))
