"""Fits `auto`'s router again for a corpus of another size than it learned on.

In a larger corpus, more of a query's top 10 match several of its words, and they are spread over more shards.
The head for exhaustive hits gets new hidden units. The head for links keeps its own, as the log is no longer at hand.
"""

import dataclasses
import logging
from collections.abc import Sequence

import numpy as np

from mico_os.model.model import Model
from mico_os.model.statistics_tower import HEADS, StatisticsTower
from mico_os.model.towers import Tower
from mico_os.text.counting import Array, Vocabulary
from mico_os.text.sorted_keys import find_keys
from mico_os.training.auto.examples import HITS, LINKS
from mico_os.training.auto.network import EXAMPLE_CELLS, InputReader, Network
from mico_os.training.matrices import as_matrix
from mico_os.training.placement.calibration import Probes
from mico_os.training.training_data import TrainingData

logger = logging.getLogger(__name__)

TUNING = "tuning"  # the kind of probe that is fitted, and so never calibrated on
_MAX_LOGGED, _MIN_QUERIES = 8000, 4000  # queries to tune on; sampled ones make up the fewest
_OUTGROWN = 1.25  # a corpus this many times larger or smaller than the fitted one calls for a refit
_MAX_STEPS = 5000


def tuning_probes(data: TrainingData, router: Tower) -> dict[str, list[str]]:
    """Fitted queries of the log, and sampled ones where those are few."""
    if not isinstance(router, StatisticsTower):
        return {}
    most = min(_MAX_LOGGED, EXAMPLE_CELLS // data.shards)
    logged = data.log.texts[:most]
    lacking = min(most, _MIN_QUERIES, 4 * len(data.documents)) - len(logged)
    return {TUNING: logged + (data.texts_of(data.draw(lacking, "tuning probes")) if lacking > 0 else [])}


def is_outgrown(model: Model) -> bool:
    if TUNING not in model.probes:
        return False
    fitted = model.router.settings.get("documents", model.summary["fitted_documents"])
    return not 1 / _OUTGROWN < model.sizes.sum() / fitted < _OUTGROWN


def refit(model: Model, vocabulary: Vocabulary, tuning: Probes, held_out: Sequence[Probes], assignment: Array) -> Model:
    """Fits the head for hits again. The old one stays unless the new one does better on `held_out`."""
    old = model.router
    assert isinstance(old, StatisticsTower)
    logger.info("tuning the router to %s documents", f"{len(assignment):,}")
    network = _fit_network(old, vocabulary, tuning, assignment)
    candidates = [old.arrays, *(_with_hits_head(old, network, words) for words in (0, 0.5, 1))]

    def loss(arrays: dict[str, Array]) -> float:
        hits_alone = StatisticsTower(old.settings, arrays | {"mix": np.eye(HEADS, dtype=np.float32)[HITS]})
        total = 0.0
        for probes in held_out:
            probabilities, _ = hits_alone.query_matrix(probes.texts, vocabulary.analyzer, old.shards)
            total -= float((_targets(probes, assignment, old.shards) * np.log(probabilities + 1e-12)).sum())
        return total

    best = min(candidates, key=loss)
    tower = StatisticsTower(old.settings | {"documents": len(assignment)}, best)
    document_tower = tower if model.document_tower is old else model.document_tower
    return dataclasses.replace(model, router=tower, document_tower=document_tower)


def _targets(probes: Probes, assignment: Array, shards: int) -> Array:
    """(queries, shards): where the top hits are. Tied documents share the places that are left."""
    queries, documents, tied, wanted = probes.hits
    ties, firm = (np.bincount(queries[kind], minlength=len(wanted))[queries] for kind in (tied, ~tied))
    weights = np.where(tied, (wanted[queries] - firm) / ties, 1) / wanted[queries]
    targets = np.zeros((len(wanted), shards), np.float32)
    np.add.at(targets, (queries, assignment[documents]), weights)
    return targets


def _fit_network(tower: StatisticsTower, vocabulary: Vocabulary, tuning: Probes, assignment: Array) -> Network:
    counts = as_matrix(vocabulary.count(tuning.texts), len(vocabulary))
    keys = vocabulary.keys()
    gates = np.append(tower.arrays["gates"], 1).astype(np.float32)[find_keys(tower.arrays["learned_keys"], keys)]
    inputs = InputReader(tower.statistics, tower.pairs, keys, gates, tower.shards)(counts)
    rng = np.random.default_rng(0)
    network = Network.random(inputs.shape[1], 1, tower.shards, rng)
    steps = min(_MAX_STEPS, len(inputs), len(assignment) // 4)  # a tiny corpus needs few
    network.fit(inputs, _targets(tuning, assignment, tower.shards)[:, None], steps, rng)
    return network


def _with_hits_head(tower: StatisticsTower, network: Network, word_scale: float) -> dict[str, Array]:
    """`word_scale` is how much to keep of the weights that single words learned on the other corpus."""
    arrays = tower.arrays
    kept = arrays["output"][LINKS] != 0
    output = np.zeros((HEADS, np.count_nonzero(kept) + len(network.hidden)), np.float32)
    output[HITS, : len(network.hidden)] = network.output[0]
    output[LINKS, len(network.hidden) :] = arrays["output"][LINKS, kept]
    bias, learned = arrays["bias"].copy(), arrays["learned"].copy()
    bias[HITS] = network.bias[0]
    learned[:, HITS] *= word_scale
    hidden = np.vstack([network.hidden, arrays["hidden"][kept]])
    return arrays | {"hidden": hidden, "output": output, "bias": bias, "learned": learned}
