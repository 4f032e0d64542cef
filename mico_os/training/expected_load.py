"""The share of the searches that each shard will get. A query counts as often as it was asked."""

from collections.abc import Mapping

import numpy as np

from mico_os.model.model import Model
from mico_os.model.selection import select_shards
from mico_os.text.analyzer import analyzer_for

# The most frequent queries are all routed, and as many again stand for the rest. That gives a share to a few percent.
_MOST_FREQUENT = 4000


def shard_load(model: Model, frequencies: Mapping[str, float]) -> list[float]:
    """For each shard, the share of the searches that ask it, at the default coverage."""
    texts, weights = list(frequencies), np.fromiter(frequencies.values(), float)
    order = np.argsort(-weights, kind="stable")
    chosen, rest = order[:_MOST_FREQUENT], order[_MOST_FREQUENT:]
    if len(rest) > _MOST_FREQUENT:
        sample = np.random.default_rng(0).choice(rest, _MOST_FREQUENT, replace=False)
        weights[sample] *= weights[rest].sum() / weights[sample].sum()
        rest = sample
    chosen, load = np.append(chosen, rest), np.zeros(model.shards)
    routes = model.router.many_query_probabilities([texts[at] for at in chosen], analyzer_for(model.language))
    for at, probabilities in zip(chosen, routes, strict=True):
        # A query with no known word matches nothing, and is sent to no shard worth counting.
        load[[] if probabilities is None else select_shards(model, probabilities).chosen] += weights[at]
    return [round(float(share), 5) for share in load / (weights[chosen].sum() or 1)]


def expected_load(model: Model) -> list[float]:
    """By the model's log. One that had none, or that an earlier release saved, goes by the queries that it keeps."""
    queries = model.probes.get("logged") or model.probes.get("sampled", [])
    return list(model.summary.get("load") or shard_load(model, dict.fromkeys(queries, 1.0)))
