"""Runs processes one at a time on a clock of its own. A seed decides every delay, and each request's fate."""

import heapq
import itertools
import random

from greenlet import getcurrent, greenlet

from mico_os import EngineError

_STALLS = (0.1, 1, 4, 15, 40)  # seconds: below and above a batch's lease, and a handover's


class Killed(BaseException):
    """Raised by each request of a dead process, so that none of its clean-up has any effect."""


class Scheduler:
    """It stands in for the `time` module too."""

    def __init__(self, seed):
        self.rng = random.Random(seed)
        self.now = 1.7e9
        # Each seed has its own climate, and some have no fault but delay.
        self.rates = {fate: self.rng.choice([0, 0.003, 0.02]) for fate in ("fail", "kill", "repeat", "echo")}
        self.stall_rate = self.rng.choice([0.005, 0.03, 0.1])
        self._queue, self._order, self._main = [], itertools.count(), getcurrent()

    def calm(self):
        self.rates, self.stall_rate = dict.fromkeys(self.rates, 0), 0

    def time(self):
        return self.now + getattr(getcurrent(), "skew", 0)

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        if getcurrent() is self._main:
            self.now += seconds
        else:
            self._after(seconds, getcurrent().switch)
            self._main.switch()

    def _after(self, seconds, call):
        heapq.heappush(self._queue, (self.now + seconds, next(self._order), call))

    def _delay(self):
        stalls = self.rng.random() < self.stall_rate
        return self.rng.random() * (self.rng.choice(_STALLS) if stalls else 0.01)

    def start(self, work):
        def process():
            try:
                work()
            except Killed:
                return

        runner = greenlet(process, self._main)
        runner.skew, runner.is_dead = self.rng.choice([0, 0, 0, -30, 30]), False
        self._after(self._delay(), runner.switch)
        return runner

    def run(self):
        while self._queue:
            self.now, _, call = heapq.heappop(self._queue)
            call()

    def request(self, *parts):
        """One request, whose parts take effect one by one, as its shards do. Returns what each gave."""
        process = getcurrent()
        if process is self._main:
            return [part() for part in parts]
        if process.is_dead:
            raise Killed
        fate = next((fate for fate, rate in self.rates.items() if self.rng.random() < rate), None)
        if fate in ("fail", "kill", "echo"):
            # Whether or not its sender still waits, each part may arrive, at any time.
            for part in parts:
                if self.rng.random() < 0.7:
                    self._after(self.rng.random() * self.rng.choice((0.01, *_STALLS)), part)
            process.is_dead = fate == "kill"
            if fate != "echo":
                raise Killed if process.is_dead else EngineError("no answer came")
        for _ in range(1 + (fate == "repeat")):  # the first answer was lost
            results = []
            for part in parts:
                self.sleep(self._delay())
                results.append(part())
        self.sleep(self._delay())
        return results
