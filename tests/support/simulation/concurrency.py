"""Threads, processes, events and locks that run under the scheduler."""

from greenlet import getcurrent

from tests.support.simulation.scheduler import Killed

_SPIN_SECONDS = 0.05


class Event:
    def __init__(self, scheduler):
        self._scheduler, self._is_set = scheduler, False

    def set(self):
        self._is_set = True

    def is_set(self):
        return self._is_set

    def wait(self, seconds):
        self._scheduler.sleep(seconds)
        if getcurrent().is_dead:
            raise Killed


class RLock:
    def __init__(self, scheduler):
        self._scheduler, self._holders = scheduler, []

    def __enter__(self):
        while self._holders and self._holders[-1] is not getcurrent():
            self._scheduler.sleep(_SPIN_SECONDS)
        self._holders.append(getcurrent())

    def __exit__(self, *_):
        self._holders.pop()


class Process:
    """With `dies_with`, it is a thread of that greenlet."""

    def __init__(self, scheduler, target, args=(), dies_with=None):
        self._scheduler, self._work, self._dies_with = scheduler, lambda: target(*args), dies_with
        self.exitcode = None

    def start(self):
        self._runner = self._scheduler.start(self._run)
        return self

    def _run(self):
        try:
            self._work()
            self.exitcode = 0
        except SystemExit as error:
            self.exitcode = error.code
        except Killed:
            self.exitcode = -9
            if self._dies_with is not None:
                self._dies_with.is_dead = True

    def is_alive(self):
        return self.exitcode is None

    def terminate(self):
        self._runner.is_dead = True

    def join(self):
        self._runner.is_dead |= getcurrent().is_dead
        while self.is_alive():
            self._scheduler.sleep(_SPIN_SECONDS)
