"""Starts the processes of `mico-os serve`, the workers and the follower, and replaces any that dies or hangs."""

import contextlib
import functools
import logging
import multiprocessing
import os
import shutil
import signal
import socket
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from mico_os.engines.opensearch.faults import Fault
from mico_os.engines.opensearch.transport_options import transport_options
from mico_os.errors import EngineError, MicoError, UsageError
from mico_os.indexing.sources.user_mapping import index_path
from mico_os.proxy.reporting.warnings import warn
from mico_os.proxy.settings import ProxySettings
from mico_os.proxy.shared_memory import SharedMemory

log = logging.getLogger(__name__)

_CONTEXT = multiprocessing.get_context("spawn")
_STOP_SECONDS = 25  # a little more than workers wait for requests under way
_BACKLOG = 2048  # callers who can wait while a worker starts, or is full
_WATCH_SECONDS = 0.2
_RESTART_SECONDS = 1  # so that a process which dies at once does not take a core
_HUNG_CHECKS = 300  # a minute without a heartbeat. Checks are counted, since the whole machine may have been paused
_MAX_FAILED_STARTS = 3

SetUp = Callable[[], None]


class _Child:
    """A process, and those that replace it. A worker has a `heartbeat`, which returns a count that rises as it runs."""

    def __init__(self, role: str, start: Callable[[], BaseProcess], heartbeat: Callable[[], int] | None = None) -> None:
        self._role, self._start, self._heartbeat = role, start, heartbeat
        self._last_beat = self._silent_checks = 0
        self._has_run, self._restart_at = False, 0.0
        self.failed_starts = 0  # in a row
        self.process = start()

    def keep_running(self) -> None:
        if self._heartbeat and (beat := self._heartbeat()) != self._last_beat:
            self._last_beat, self._silent_checks, self._has_run, self.failed_starts = beat, 0, True, 0
        if self.process.is_alive():
            self._silent_checks += 1
            if self._heartbeat and self._silent_checks > _HUNG_CHECKS:
                warn(log, "%s hangs, and is killed", self._role)
                self.process.kill()
                self._silent_checks = 0
        elif not self._restart_at:
            warn(log, "%s ended with code %s", self._role, self.process.exitcode)
            self.failed_starts += not self._has_run
            self._restart_at = time.monotonic() + _RESTART_SECONDS
        elif time.monotonic() > self._restart_at:
            self.process, self._has_run, self._silent_checks, self._restart_at = self._start(), False, 0, 0.0


def serve(settings: ProxySettings, set_up: SetUp) -> None:
    """Until SIGTERM or SIGINT, or until no worker can run. Each process calls `set_up` first, for its logging."""
    _check(settings)
    with _listening(settings) as listener, _private_folder() as folder:
        settings = replace(settings, folder=folder) if folder else replace(settings, record=False)
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # routing's sums are tiny, and builds must leave cores free
        shared = SharedMemory.allocated(_CONTEXT.RawArray, settings)
        start, stop = functools.partial(_start, set_up, folder), threading.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: stop.set())
        workers = [
            _Child(
                "a worker",
                functools.partial(start, _work, settings, number, shared, listener),
                functools.partial(shared.heartbeats.__getitem__, number),
            )
            for number in range(settings.workers)
        ]
        children = [*workers, _Child("the follower", functools.partial(start, _follow, settings, shared, set_up))]
        host, port = listener.getsockname()[:2]
        address = f"http{'s' * bool(settings.tls_cert)}://{f'[{host}]' if ':' in host else host}:{port}"
        log.info("listening on %s; the status is at %s/_mico/status", address, address)
        try:
            while not stop.wait(_WATCH_SECONDS):
                for child in children:
                    child.keep_running()
                if all(worker.failed_starts >= _MAX_FAILED_STARTS for worker in workers):
                    raise MicoError(f"no worker has been able to start in {_MAX_FAILED_STARTS} tries")
        finally:
            listener.close()
            _stop([child.process for child in children])


@contextlib.contextmanager
def _private_folder() -> Iterator[Path | None]:
    try:
        folder = tempfile.TemporaryDirectory(prefix="mico-os-serve-", ignore_cleanup_errors=True)
    except OSError as error:
        warn(log, "no searches are recorded, since no temporary folder can be made: %s", error.strerror)
        folder = None
    with folder or contextlib.nullcontext() as path:
        yield Path(path) if path else None


def _check(settings: ProxySettings) -> None:
    """Raises for mistakes that show at once. A cluster that is down, or a missing index, is waited for."""
    for name in settings.names:
        index_path(name)
    for host in transport_options(settings.url, settings.auth).arguments["hosts"]:
        if host["port"] == settings.port and host["host"] in (settings.host, "localhost", "127.0.0.1", "::1"):
            raise UsageError("--url names the proxy itself; it must name the cluster")
    settings.server_tls()
    with contextlib.closing(settings.engine(settings.names[0])) as engine:
        try:
            engine.store.read(hurry=True)
        except Fault as fault:
            if fault.status in (401, 403):
                raise EngineError(f"the proxy needs credentials of its own, to build with: {fault}") from None
            if fault.kind == "tls":
                raise
            log.warning("%s: %s", settings.names[0], fault)


def _listening(settings: ProxySettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        listener = socket.create_server((settings.host, settings.port), family=family, backlog=_BACKLOG)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise UsageError(f"cannot listen on {settings.host}:{settings.port}: {cause}") from None
    # Accepted connections inherit these. Keep-alive probes end those whose caller has vanished.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    return listener


def _start(set_up: SetUp, folder: Path | None, target: Callable[..., None], *arguments: Any) -> BaseProcess:
    process = _CONTEXT.Process(target=_run_child, args=(set_up, folder, target, arguments))
    process.start()
    return process


def _run_child(set_up: SetUp, folder: Path | None, target: Callable[..., None], arguments: tuple[Any, ...]) -> None:
    def end_with_parent() -> None:
        """A parent that was killed cannot tell its children to stop."""
        parent = multiprocessing.parent_process()
        assert parent
        wait([parent.sentinel])
        if folder:
            shutil.rmtree(folder, ignore_errors=True)  # it holds recorded bodies
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # a terminal sends it to all, and the parent stops us in order
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
    threading.Thread(target=end_with_parent, daemon=True).start()
    set_up()
    try:
        target(*arguments)
    except MicoError as error:
        log.error("%s", error)
        sys.exit(1)


def _stop(processes: Sequence[BaseProcess]) -> None:
    deadline = time.monotonic() + _STOP_SECONDS
    for process in processes:
        process.terminate()
    for process in processes:
        process.join(max(deadline - time.monotonic(), 0))
        process.kill()


def _work(*arguments: Any) -> None:
    from mico_os.proxy.worker import work  # only workers need the search code

    work(*arguments)


def _follow(settings: ProxySettings, shared: SharedMemory, set_up: SetUp) -> None:
    from mico_os.indexing.following.follower import CopySettings, Follower
    from mico_os.indexing.following.task_queue import TaskQueue

    stop, where, threads = threading.Event(), {"url": settings.url, "auth": settings.auth}, []
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    queue = TaskQueue(functools.partial(_start, set_up, None))
    for name in settings.names:
        copy_settings = CopySettings(name, where, settings.shards, settings.recorded(name), settings.max_replicas)
        follower = Follower(
            settings.engine(name), copy_settings, settings.identity, queue, stop, shared.demand(settings, name)
        )
        threads.append(threading.Thread(target=follower.run))
        threads[-1].start()
    for thread in threads:
        thread.join()
