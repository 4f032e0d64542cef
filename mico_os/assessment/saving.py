"""One saving with its range, from the cost model's estimate and the cluster's own CPU."""

import math
from collections.abc import Sequence

from mico_os.assessment.best_case import Prices
from mico_os.evaluation.replay.turns import Ratio, ratio_of_sums
from mico_os.proxy.sampling.coverage import FIRST_RATE, SAMPLE_PRICE

_PRICE_ERROR = 1 / 3  # of our price beside the source's, as `benchmarks/prices.py` measures it
_SHORT_RUN_ERROR = 0.1  # caches and the JVM's compiler differ from a long run's in ways that no round shows
# Of the source's work, which a proxy's samples repeat at first. Later they are fewer, but following is left out.
_SAMPLED_SHARE = FIRST_RATE * SAMPLE_PRICE


def _width(ratio: Ratio) -> float:
    return math.log(ratio.high / ratio.value)


def _around(value: float, width: float) -> Ratio:
    return Ratio(value, value * math.exp(-width), value * math.exp(width))


def estimated(prices: Sequence[Prices], on_shards: float) -> Ratio:
    """`on_shards` is the part of our price that does not go to the source, and so may be misjudged."""
    without, with_us = [each.on_source for each in prices], [each.with_us for each in prices]
    by_chance = ratio_of_sums(without, with_us)
    width = math.hypot(_width(by_chance) if by_chance else 0, _PRICE_ERROR * on_shards / sum(with_us))
    return _around(sum(without) / sum(with_us), width)


def combined(estimate: Ratio, measured: Ratio | None, by_shards: float) -> Ratio:
    """Each counts by its precision, so a busy cluster leaves the estimate. Where they disagree, the range widens.

    `by_shards` is the share of the searches that the shards answer, which are those that are sampled.
    """
    value, width = math.log(estimate.value), _width(estimate)
    if measured and width:
        own_width, gap = math.hypot(_width(measured), _SHORT_RUN_ERROR), math.log(measured.value) - value
        weight, joint = width**2 / (width**2 + own_width**2), math.hypot(width, own_width)
        value, width = value + weight * gap, width * own_width / joint * max(2 * abs(gap) / joint, 1)
    return _around(1 / (math.exp(-value) + _SAMPLED_SHARE * by_shards), width)
