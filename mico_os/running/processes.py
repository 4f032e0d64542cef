"""Spreads work in pure Python over processes.

`multiprocessing` does not suit a library. A fork copies the locks of the caller's threads, and its other ways to start
run the caller's main module again. So each worker is a fresh interpreter that imports only its work, and talks over its
standard input and output. It ends when its input does, and so never outlives its parent.
"""

import collections
import contextlib
import itertools
import logging
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

from mico_os.errors import MicoError
from mico_os.running.garbage import collect_seldom
from mico_os.running.limits import cores

log = logging.getLogger(__name__)

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_BYTES_PER_WORKER = 16 << 20  # it takes about as long to start as to read a third of that
_READY = b"ready"
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")


def serve() -> None:
    """A worker's main loop. Its first message is the function to run, and each later one a task."""
    tasks, answers = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr
    collect_seldom()
    answers.write(_READY)
    answers.flush()
    with contextlib.suppress(EOFError):
        work = pickle.load(tasks)
        while True:
            pickle.dump(_outcome(work, pickle.load(tasks)), answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()


def _outcome(work: Callable[[_Task], _Result], task: _Task) -> tuple[_Result | None, Exception | None]:
    try:
        return work(task), None
    except Exception as error:
        return None, error


class _Worker:
    def __init__(self) -> None:
        # In a session of its own, it is spared the terminal's Ctrl-C. The parent gets that, and ends it.
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *map(str, sys.path)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,
        )
        assert self._process.stdin and self._process.stdout
        self._tasks, self._answers = self._process.stdin, self._process.stdout

    def has_started(self) -> bool:
        return self._answers.read(len(_READY)) == _READY

    def send(self, message: object) -> None:
        with contextlib.suppress(BrokenPipeError):  # `receive` reports it
            pickle.dump(message, self._tasks, pickle.HIGHEST_PROTOCOL)
            self._tasks.flush()

    def receive(self) -> Any:
        try:
            result, error = pickle.load(self._answers)
        except (EOFError, pickle.UnpicklingError):
            raise MicoError(
                "a worker process ended early, perhaps for lack of memory; MICO_OS_CORES=1 works without any"
            ) from None
        if error:
            raise error
        return result

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._answers.close()
        with contextlib.suppress(BrokenPipeError):
            self._tasks.close()


def _started(count: int, stack: contextlib.ExitStack) -> list[_Worker]:
    """The started workers. Empty where they cannot start, as in a frozen program or one that embeds Python."""
    if sys.executable and not getattr(sys, "frozen", False):
        with contextlib.suppress(OSError):
            workers = [stack.enter_context(contextlib.closing(_Worker())) for _ in range(count)]
            if all(worker.has_started() for worker in workers):
                return workers
    log.warning("worker processes could not be started, so one core does their work")
    return []


def workers_for(size: int) -> int:
    """For work on so many bytes of documents."""
    return min(cores(), size // _BYTES_PER_WORKER)


def in_processes(
    work: Callable[[_Task], _Result], tasks: Iterable[_Task], count: int
) -> Generator[_Result, None, None]:
    """As `map`, on `count` processes that each have a copy of `work`. Closing the iterator ends them.

    With a count of 1, this process does the work.
    """
    tasks = iter(tasks)
    with contextlib.ExitStack() as stack:
        if not (workers := _started(count, stack) if count > 1 else []):
            yield from map(work, tasks)
        # A worker has one task at a time, so neither side ever writes to a pipe that the other is not reading.
        busy: collections.deque[_Worker] = collections.deque()
        for worker, task in zip(workers, tasks, strict=False):
            worker.send(work)
            worker.send(task)
            busy.append(worker)
        while busy:
            upcoming = list(itertools.islice(tasks, 1))  # made while the workers are at work
            result = (worker := busy.popleft()).receive()
            for task in upcoming:
                worker.send(task)
                busy.append(worker)
            yield result
