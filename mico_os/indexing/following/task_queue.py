"""Decides when builds and syncs run: one at a time for the whole proxy, with rests between those of one index.

Each runs in a process of its own, which gives its memory back.
"""

import contextlib
import logging
import math
import multiprocessing
import os
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, Literal

from mico_os.errors import MicoError
from mico_os.generations.opensearch.disk_space import DiskFull
from mico_os.indexing.following.log_filter import log_as

log = logging.getLogger(__name__)

Start = Callable[..., BaseProcess]  # runs a function, with its arguments, in a new process
Kind = Literal["build", "sync"]

_NICENESS = 10  # searches come first
_PLACE_KEPT_SECONDS = 3  # a follower that has not asked for this long no longer wants its turn
_FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 4, 600  # the pause doubles with each failure, or each build in a row
# Before a task that can wait: at least this, and so long that such tasks take a tenth of the time.
_REST_SECONDS, _REST_FACTOR = 20, 10
_LONGEST_REASON = 1000  # characters, so that sending one never waits for the reader


class TaskQueue:
    """One for all followers of a proxy. The first to ask goes first. Safe across threads."""

    def __init__(self, start: Start) -> None:
        self._start, self._lock = start, threading.Lock()
        self._process: BaseProcess | None = None
        self._waiting: dict[str, float] = {}  # by index, in order of arrival: when it last asked

    def start_in_turn(self, index: str, start_with: Callable[[Start], BaseProcess]) -> None:
        """Calls `start_with` if it is this index's turn. Otherwise ask again soon."""
        with self._lock:
            self._waiting[index] = now = time.monotonic()
            self._waiting = {name: at for name, at in self._waiting.items() if now < at + _PLACE_KEPT_SECONDS}
            if next(iter(self._waiting)) == index and not (self._process and self._process.is_alive()):
                del self._waiting[index]
                self._process = start_with(self._start)


@dataclass
class _History:
    """Of one kind of task."""

    ended_at: float = -math.inf
    seconds: float = 0.0  # that the last one took
    failures: int = 0  # in a row
    streak: int = 0  # builds in a row that each began soon after the one before
    lacked_disk: bool = False

    def required_rest(self) -> float:
        """Even before an urgent task. The first rebuild after a build is not held back."""
        count = self.failures or self.streak - 1
        if count <= 0:
            return 0
        pause = min(_FIRST_PAUSE_SECONDS << min(count - 1, 20), _LONGEST_PAUSE_SECONDS)
        return max(pause, self.seconds * min(count, _REST_FACTOR))


class Tasks:
    """The builds and syncs of one index."""

    def __init__(self, queue: TaskQueue, index: str) -> None:
        self._queue, self._index = queue, index
        self._running: tuple[Kind, BaseProcess, Connection, float] | None = None
        self.builds, self._syncs = _History(), _History()

    def _history(self, kind: Kind) -> _History:
        return self.builds if kind == "build" else self._syncs

    @property
    def running(self) -> Kind | None:
        if self._running and not self._running[1].is_alive():
            self._finish(was_stopped=False)
        return self._running[0] if self._running else None

    def _finish(self, was_stopped: bool) -> None:
        assert self._running
        (kind, process, pipe, began), self._running = self._running, None
        reason, lacked_disk = f"its process ended with code {process.exitcode}", False
        with pipe, contextlib.suppress(EOFError, OSError):
            reason, lacked_disk = pipe.recv() if pipe.poll() else (reason, lacked_disk)
        history, has_failed = self._history(kind), bool(process.exitcode) and not was_stopped
        is_soon = began < history.ended_at + history.required_rest() + _LONGEST_PAUSE_SECONDS
        history.streak = (history.streak if is_soon else 0) + (kind == "build" and not has_failed)
        history.failures, history.lacked_disk = (history.failures + 1, lacked_disk) if has_failed else (0, False)
        history.ended_at = time.monotonic()
        history.seconds = history.ended_at - began
        if has_failed:
            log.warning("the %s did not finish, and will be tried again: %s", kind, reason)

    def request(self, kind: Kind, work: Callable[..., None], *arguments: Any, urgent: bool = False) -> None:
        """Starts the task, unless one is running, it is too soon, or another index has the turn. So keep asking."""
        history = self._history(kind)
        if self.running or time.monotonic() < history.ended_at + history.required_rest():
            return
        rest = 0 if urgent else max(_REST_SECONDS, _REST_FACTOR * history.seconds)
        if time.monotonic() < max(self.builds.ended_at, self._syncs.ended_at) + rest:
            return

        def start_with(start: Start) -> BaseProcess:
            receiver, sender = multiprocessing.Pipe(duplex=False)
            process = start(_run, self._index, sender, work, arguments)
            self._running = kind, process, receiver, time.monotonic()
            return process

        self._queue.start_in_turn(self._index, start_with)

    def start_over(self) -> None:
        """For another source. What the last one's tasks took, or why they failed, says nothing of its own."""
        self.stop()
        self.builds.failures, self._syncs = 0, _History()

    def stop(self) -> None:
        """A task that is stopped removes what it has made."""
        if self.running and self._running:
            self._running[1].terminate()
            self._running[1].join()
            self._finish(was_stopped=True)


def _run(index: str, pipe: Connection, work: Callable[..., None], arguments: tuple[Any, ...]) -> None:
    """A failure is logged by the follower, which knows whether it has said so before."""
    log_as(index, whole_process=True)
    with contextlib.suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    try:
        work(*arguments)
    except (MicoError, OSError) as error:
        pipe.send((str(error)[:_LONGEST_REASON], isinstance(error, DiskFull)))
        raise SystemExit(1) from None
