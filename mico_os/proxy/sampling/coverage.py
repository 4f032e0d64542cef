"""Holds the overlap with the source at what was asked for, by searching more shards where samples fall short."""

import functools
import hashlib
import math
import random
import struct
from collections.abc import Callable

import cachetools

from mico_os.generations.view import View
from mico_os.proxy.shared_cache import SharedCache

# The share that a search may miss is divided by e to the power of `effort`. At the most, 5% becomes 0.1%.
_MOST_EFFORT = 4.0
_UNCALIBRATED_EFFORT = 1.0  # a model that has seen none of these bodies misses about twice what it expects to
# Effort moves by the shortfall times a step. So the shortfalls of all samples add up to next to nothing, which is the
# promise. Large steps find the level within some thirty samples, and small ones keep chance from costing shards.
# A calibrated shape starts near its level, so there one unlucky page should not cost as much.
_FIRST_STEP, _FIRST_CALIBRATED_STEP, _LEAST_STEP, _SAMPLES_AT_FIRST_STEP = 2.0, 1.0, 0.3, 40
_EARLY_SAMPLES, _MOST_SAMPLED = 15, 0.5  # a new shape is sampled often at first
FIRST_RATE, SETTLED_RATE, _SETTLING_SAMPLES = 0.02, 0.002, 100  # so many fix the mean overlap to about a point
# A sample costs the source so many searches: it gathers statistics first, and fetches more hits.
SAMPLE_PRICE = 2.5
OVERLAP_TOLERANCE = 0.03  # about twice what chance moves the mean of some thirty samples by
_STEADY_WITHIN = 2  # times the share that may be missed. Chance alone moves it by less
_MAX_SHAPES = 200
_STATE = struct.Struct("Qdd")


class CoverageController:
    """For the bodies of one shape."""

    def __init__(self, target: float, is_calibrated: bool, publish: Callable[[bytes], object] = bytes) -> None:
        self._target, self._publish = target, publish
        self._effort = 0.0 if is_calibrated else _UNCALIBRATED_EFFORT
        self._first_step = _FIRST_CALIBRATED_STEP if is_calibrated else _FIRST_STEP
        self._searches = self._samples = 0
        self._recent = target

    @property
    def coverage(self) -> float:
        return 1 - (1 - self._target) * math.exp(-self._effort)

    def steady(self, earlier: float | None) -> float:
        """The coverage for a query that had `earlier`. A small change would only unsettle its readers' later pages."""
        missed = 1 - self.coverage
        is_near = earlier is not None and missed / _STEADY_WITHIN <= 1 - earlier <= missed * _STEADY_WITHIN
        return earlier if earlier and is_near else self.coverage

    @property
    def is_exhausted(self) -> bool:
        """Even the most effort falls short. Samples go on, and may bring the shape back."""
        return self._effort > _MOST_EFFORT

    def wants_sample(self, rate: float | None) -> bool:
        """Without a `rate`, it falls as the samples add up."""
        self._searches += 1
        if rate is None:
            rate = max(FIRST_RATE * min(_SETTLING_SAMPLES / (self._samples or 1), 1) ** 2, SETTLED_RATE)
        is_short = 1 - self._recent > 2 * (1 - self._target) + 0.01
        often = _MOST_SAMPLED if is_short else min(_EARLY_SAMPLES / self._searches, _MOST_SAMPLED)
        return rate > 0 and random.random() < max(rate, often * (not self.is_exhausted))

    def note(self, overlap: float) -> None:
        self._samples += 1
        self._recent += (overlap - self._recent) / min(self._samples + 1, _SAMPLES_AT_FIRST_STEP)
        step = max(self._first_step * min(_SAMPLES_AT_FIRST_STEP / self._samples, 1), _LEAST_STEP)
        self._effort = min(max(self._effort + step * (self._target - overlap), 0), _MOST_EFFORT + 1)
        self._publish(_STATE.pack(self._samples, self._effort, self._recent))

    def take_over(self, published: bytes) -> None:
        """Another worker's state, if it has seen more samples."""
        if (state := _STATE.unpack(published))[0] > self._samples:
            self._samples, self._effort, self._recent = state


class Controllers:
    """One for each shape of body. What one worker's samples show, all workers take over."""

    def __init__(self, target: float, shared: SharedCache) -> None:
        self._target, self._shared = target, shared
        self._by_shape = cachetools.LRUCache[bytes, CoverageController](_MAX_SHAPES)

    def of(self, view: View, shape: str, is_vector: bool = False) -> CoverageController:
        key = hashlib.blake2b(f"{(view.bundle.schema.copied or {})['id']} {shape}".encode(), digest_size=16).digest()
        if (controller := self._by_shape.get(key)) is None:
            publish = functools.partial(self._shared.put, key)
            router = view.bundle.model.vectors
            is_calibrated = bool(len(router.logged_queries)) if is_vector and router else shape in view.bundle.tunings
            controller = self._by_shape[key] = CoverageController(self._target, is_calibrated, publish)
        if state := self._shared.get(key, math.inf):
            controller.take_over(state)
        return controller

    @property
    def highest_coverage(self) -> float:
        return max((each.coverage for each in self._by_shape.values()), default=self._target)
