"""Builds and syncs of a followed copy, each in a process of its own, which gives its memory back."""

import contextlib
import logging
import os
import time
from collections.abc import Callable
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import orjson

from mico_os.errors import FormatError, InputError, MicoError, NotFoundError, UsageError
from mico_os.generations.bundle import Bundle
from mico_os.generations.connect import connect
from mico_os.generations.lifecycle import live_generation, read_manifest
from mico_os.records import Json

log = logging.getLogger(__name__)

Start = Callable[..., BaseProcess]  # runs a function, with its arguments, in a new process
SHORTFALL = "shortfall"  # a file among the recorded bodies, by which a worker asks for training
_NICENESS = 10  # searches come first
_FIRST_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 2, 600
# Between tasks that can wait: at least this, and so long that they take a tenth of the time.
_REST_SECONDS, _REST_FACTOR = 20, 10


class Tasks:
    def __init__(self, start: Start) -> None:
        self._start = start
        self._process: BaseProcess | None = None
        self._running: str | None = None
        self._began = self._retry_at = 0.0
        self._ended_at, self._took = -float("inf"), dict[str | None, float]()  # by kind of task
        self.failures = 0

    @property
    def running(self) -> str | None:
        if self._process and not self._process.is_alive():
            self._ended(failed=bool(self._process.exitcode))
        return self._running

    def _ended(self, failed: bool) -> None:
        now, self.failures = time.monotonic(), self.failures + 1 if failed else 0
        pause = min(_FIRST_RETRY_SECONDS * 2 ** min(self.failures, 20), _LONGEST_RETRY_SECONDS)
        self._retry_at = now + pause * failed
        self._ended_at, self._took[self._running] = now, now - self._began
        self._process = self._running = None

    def begin(self, what: str, work: Callable[..., None], *arguments: Any, urgent: bool = False) -> None:
        """Unless another is running, or it is too soon."""
        rest = 0 if urgent else max(_REST_SECONDS, _REST_FACTOR * self._took.get(what, 0))
        if not self.running and time.monotonic() >= max(self._retry_at, self._ended_at + rest):
            self._began, self._running = time.monotonic(), what
            self._process = self._start(_run, what, work, arguments)

    def stop(self) -> None:
        """A task that is stopped removes what it has made."""
        if self._process:
            self._process.terminate()
            self._process.join()
            self._ended(failed=True)


def _run(what: str, work: Callable[..., None], arguments: tuple[Any, ...]) -> None:
    with contextlib.suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    try:
        work(*arguments)
    except (MicoError, OSError) as error:
        log.warning("the %s failed, and will be tried again: %s", what, error)
        raise SystemExit(1) from None


def recorded_bodies(folder: Path) -> list[bytes]:
    return list(
        dict.fromkeys(line for file in sorted(folder.glob("*.jsonl")) for line in file.read_bytes().splitlines())
    )


def rebuild(name: str, source: str, where: Json, shards: int | None, recorded: Path) -> None:
    """A model that has learned from a log is kept where it still fits, since the log is not to be had here."""
    from mico_os.indexing.index import index
    from mico_os.indexing.maintenance import clean

    bodies, model = list(map(orjson.loads, recorded_bodies(recorded))), None
    with contextlib.suppress(FormatError, NotFoundError), contextlib.closing(connect(name, **where)) as engine:
        bundle = engine.store.open_bundle(live_generation(engine, read_manifest(engine)), Bundle.load)
        bodies += orjson.loads(bundle.bodies)
        if bundle.model.summary.get("link_coverage") and shards in (None, bundle.model.shards):
            model = bundle.model
    # What was recorded must never be the reason for having no copy.
    choices: list[Json] = [{"model": model, "bodies": bodies or None}] * bool(model)
    choices += [{"shards": shards, "bodies": bodies}] * bool(bodies)
    for choice in choices:
        try:
            index(name, from_index=source, **choice, **where)
            break
        except (InputError, UsageError) as error:
            log.warning("building %r in a plainer way, since: %s", name, error)
    else:
        index(name, from_index=source, shards=shards, **where)
    clean(name, previous=True, **where)  # an older copy is nothing to roll back to


def renew_statistics(name: str, where: Json) -> None:
    from mico_os.indexing.sync import sync

    sync(name, **where)
