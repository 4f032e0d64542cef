"""Holds the overlap with the source at what was asked for, by searching more shards where samples fall short."""

import math
import random
from collections.abc import Sequence

from mico_os.records import Json
from mico_os.search.result import Hit

# The share that a search may miss is divided by e to the power of `effort`. At the most, 5% becomes 0.1%.
_MOST_EFFORT = 4.0
_UNCALIBRATED_EFFORT = 1.0  # a model that has seen none of these bodies misses about twice what it expects to
# Effort moves by the shortfall times a step. So the shortfalls of all samples add up to next to nothing, which is the
# promise. Large steps find the level within some thirty samples, and small ones keep chance from costing shards.
_FIRST_STEP, _LEAST_STEP, _SAMPLES_AT_FIRST_STEP = 2.0, 0.3, 40
_EARLY_SAMPLES, _MOST_SAMPLED = 15, 0.5  # a new shape is sampled often at first
TIE_DEPTH = 40  # hits past the page, in which the source's ties are looked for
_DRIFT = 0.02  # by which the copy's score of a hit may differ from the source's between syncs


class CoverageController:
    """For the bodies of one shape."""

    def __init__(self, target: float, is_calibrated: bool) -> None:
        self._target = target
        self._effort = 0.0 if is_calibrated else _UNCALIBRATED_EFFORT
        self._searches = self._samples = 0
        self._recent = target

    @property
    def coverage(self) -> float:
        return 1 - (1 - self._target) * math.exp(-self._effort)

    @property
    def is_exhausted(self) -> bool:
        """Even the most effort falls short. Samples go on, and may bring the shape back."""
        return self._effort > _MOST_EFFORT

    def wants_sample(self, rate: float) -> bool:
        self._searches += 1
        is_short = 1 - self._recent > 2 * (1 - self._target) + 0.01
        often = _MOST_SAMPLED if is_short else min(_EARLY_SAMPLES / self._searches, _MOST_SAMPLED)
        return rate > 0 and random.random() < max(rate, often * (not self.is_exhausted))

    def note(self, overlap: float) -> None:
        self._samples += 1
        self._recent += (overlap - self._recent) / min(self._samples + 1, _SAMPLES_AT_FIRST_STEP)
        step = max(_FIRST_STEP * min(_SAMPLES_AT_FIRST_STEP / self._samples, 1), _LEAST_STEP)
        self._effort = min(max(self._effort + step * (self._target - overlap), 0), _MOST_EFFORT + 1)


def kept_share(ours: Sequence[Hit], theirs: Sequence[Json], offset: int, size: int) -> float:
    """The share of the source's page that ours keeps. `theirs` are all its hits, to TIE_DEPTH past the page."""
    if not (page := theirs[offset : offset + size]):
        return 1.0
    last = page[-1]["_score"] or 0
    good = {
        hit["_id"]
        for at, hit in enumerate(theirs)
        if at < offset + size or math.isclose(hit["_score"] or 0, last, rel_tol=1e-5)
    }
    tie_goes_on = len(theirs) == offset + size + TIE_DEPTH and theirs[-1]["_id"] in good
    kept = sum(hit.id in good or (tie_goes_on and math.isclose(hit.score or 0, last, rel_tol=_DRIFT)) for hit in ours)
    return min(kept / len(page), 1.0)
