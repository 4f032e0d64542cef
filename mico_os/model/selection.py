"""Chooses the shards to search from their probabilities. Searches, calibration and `Model.select` all call this."""

import math
import numbers
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from mico_os.errors import UsageError
from mico_os.text.counting import Array

DEFAULT_COVERAGE = 0.95
LEAST_PROBABILITY = 1e-9
_ROUNDING = 1e-7  # a cutoff is some training query's own value, in 32 bits, and that query must reach it


class Calibrated(Protocol):
    @property
    def prior(self) -> Array: ...

    @property
    def corpus_shares(self) -> Array: ...

    @property
    def cutoffs(self) -> Array: ...


class Selection(NamedTuple):
    order: list[int]  # the shards that can match, best first
    chosen_count: int
    cutoffs: Array  # for each of `order`, the highest cutoff at which it is chosen

    @property
    def chosen(self) -> list[int]:
        return self.order[: self.chosen_count]


def select_shards(
    model: Calibrated,
    probabilities: Array | None,
    *,
    top: int | None = None,
    coverage: float | None = None,
    cutoffs: Sequence[float] | Array | None = None,
    possible: int = -1,
    required: int = 0,
) -> Selection:
    """The first `top`, or as many as have a probability of at least the coverage's cutoff times their share.

    Without `probabilities` nothing is known of the query, and all are chosen. `cutoffs` replace the model's own.
    `possible` and `required` have a bit for each shard that can match, and for each that is chosen in any case.
    """
    cutoff = _cutoff(model.cutoffs if cutoffs is None else cutoffs, top, coverage)
    odds = model.prior if probabilities is None else probabilities
    possible &= (1 << len(odds)) - 1
    if (count := possible.bit_count()) < len(odds):
        odds = (odds + LEAST_PROBABILITY) * marks_of(possible, len(odds))
        odds = odds / (odds.sum() or 1)
    order, reached = (-odds).argsort(kind="stable")[:count], -np.sort(-odds / model.corpus_shares)[:count]
    reached[: count if probabilities is None else 1] = np.inf
    chosen = int(np.count_nonzero(reached >= cutoff)) if top is None or probabilities is None else min(int(top), count)
    if required & possible:
        is_required = marks_of(required & possible, len(odds))[order].astype(bool)
        chosen += int(is_required[chosen:].sum())
        reached[is_required] = np.inf
        required_first = (~is_required).argsort(kind="stable")
        order, reached = order[required_first], reached[required_first]
    return Selection(order.tolist(), chosen, reached)


def _cutoff(cutoffs: Sequence[float] | Array, top: int | None, coverage: float | None) -> float:
    if top is not None:
        if coverage is not None:
            raise UsageError("give top or coverage, not both")
        if isinstance(top, bool) or not isinstance(top, int | np.integer) or top < 1:
            raise UsageError(f"top must be a whole number of shards, 1 or more, not {top!r}")
    return float(cutoffs[math.ceil(checked_coverage(coverage) * (len(cutoffs) - 1) - 1e-9)]) * (1 - _ROUNDING)


def checked_coverage(coverage: float | None) -> float:
    coverage = DEFAULT_COVERAGE if coverage is None else coverage
    if not isinstance(coverage, float | numbers.Real) or not 0 < coverage <= 1:
        raise UsageError(f"coverage must be above 0 and at most 1, such as 0.95, not {coverage!r}")
    return float(coverage)


def marks_of(mask: int, shards: int) -> Array:
    """1 for each shard whose bit is set, else 0."""
    packed = np.frombuffer(mask.to_bytes(shards // 8 + 1, "little"), np.uint8)
    return np.unpackbits(packed, count=shards, bitorder="little")


def corpus_shares(sizes: Array) -> Array:
    """Each shard's share of the corpus. It has a floor, because even an empty shard costs a visit."""
    shares: Array = np.maximum(sizes / sizes.sum(), 0.1 / len(sizes))
    return shares
