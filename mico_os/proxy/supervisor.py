"""The processes of `mico-os serve`: request workers, and one that follows the sources. One that dies is replaced."""

import contextlib
import functools
import logging
import multiprocessing
import os
import shutil
import signal
import socket
import ssl
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from mico_os.engines.opensearch.faults import Fault
from mico_os.engines.opensearch.transport_options import transport_options
from mico_os.errors import EngineError, UsageError
from mico_os.indexing.sources.user_mapping import index_path
from mico_os.proxy.settings import ProxySettings

log = logging.getLogger(__name__)

_CONTEXT = multiprocessing.get_context("spawn")
_STOP_SECONDS = 25  # a little more than workers wait for requests under way
_BACKLOG = 2048

SetUp = Callable[[], None]


def serve(settings: ProxySettings, set_up: SetUp) -> None:
    """Until SIGTERM or SIGINT. Each process calls `set_up` first, for its logging."""
    _check(settings)
    with _listening(settings) as listener, tempfile.TemporaryDirectory(prefix="mico-os-serve-") as folder:
        settings = replace(settings, folder=Path(folder))
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # routing's sums are tiny, and builds must leave cores free
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        barriers = _CONTEXT.RawArray("d", len(settings.names))
        start = functools.partial(_start, set_up, settings.folder)
        starters = [
            functools.partial(start, _work, settings, number, barriers, listener) for number in range(settings.workers)
        ]
        starters.append(functools.partial(start, _follow, settings, set_up))
        stop = threading.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: stop.set())
        processes = [starter() for starter in starters]
        host, port = listener.getsockname()[:2]
        address = f"http{'s' * bool(settings.tls_cert)}://{f'[{host}]' if ':' in host else host}:{port}"
        log.info("listening on %s; the status is at %s/_mico/status", address, address)
        try:
            while not stop.wait(0.2):
                for at, process in enumerate(processes):
                    if not process.is_alive() and not stop.wait(1):
                        log.warning("a process ended with code %s, and is started again", process.exitcode)
                        processes[at] = starters[at]()
        finally:
            listener.close()
            _stop(processes)


def _check(settings: ProxySettings) -> None:
    """What can be told at once. A cluster that is down, or an index that is not there yet, is waited for."""
    for name in settings.names:
        index_path(name)
    for host in transport_options(settings.url, settings.auth).arguments["hosts"]:
        if host["port"] == settings.port and host["host"] in (settings.host, "localhost", "127.0.0.1", "::1"):
            raise UsageError("--url names the proxy itself; it must name the cluster")
    if settings.tls_cert or settings.tls_key:
        try:
            ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER).load_cert_chain(
                settings.tls_cert or "", settings.tls_key, password=""
            )
        except OSError as error:
            raise UsageError(f"cannot use the certificate {settings.tls_cert} with its key: {error.strerror}") from None
    with contextlib.closing(settings.engine(settings.names[0])) as engine:
        try:
            engine.store.read(hurry=True)
        except Fault as fault:
            if fault.status in (401, 403):
                raise EngineError(f"the proxy needs credentials of its own, to build with: {fault}") from None
            if fault.kind == "tls":
                raise
            log.warning("%s", fault)


def _listening(settings: ProxySettings) -> socket.socket:
    family = socket.AF_INET6 if ":" in settings.host else socket.AF_INET
    try:
        return socket.create_server((settings.host, settings.port), family=family, backlog=_BACKLOG)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise UsageError(f"cannot listen on {settings.host}:{settings.port}: {cause}") from None


def _start(set_up: SetUp, folder: Path | None, target: Callable[..., None], *arguments: Any) -> BaseProcess:
    process = _CONTEXT.Process(target=_run_child, args=(set_up, folder, target, arguments))
    process.start()
    return process


def _run_child(set_up: SetUp, folder: Path | None, target: Callable[..., None], arguments: tuple[Any, ...]) -> None:
    def end_with_parent() -> None:
        """One that was killed cannot tell its children to stop."""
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
    target(*arguments)


def _stop(processes: list[BaseProcess]) -> None:
    deadline = time.monotonic() + _STOP_SECONDS
    for process in processes:
        process.terminate()
    for process in processes:
        process.join(max(deadline - time.monotonic(), 0))
        process.kill()


def _work(*arguments: Any) -> None:
    from mico_os.proxy.worker import work  # here, so that metrics begin in the folder that all workers share

    work(*arguments)


def _follow(settings: ProxySettings, set_up: SetUp) -> None:
    from mico_os.indexing.following.follower import CopySettings, Follower
    from mico_os.indexing.following.task_queue import TaskQueue

    stop, where, threads = threading.Event(), {"url": settings.url, "auth": settings.auth}, []
    signal.signal(signal.SIGTERM, lambda *_: stop.set())
    queue = TaskQueue(functools.partial(_start, set_up, None))
    for name in settings.names:
        copy_settings = CopySettings(name, where, settings.shards, settings.recorded(name))
        follower = Follower(settings.engine(name), copy_settings, settings.identity, queue, stop)
        threads.append(threading.Thread(target=follower.run))
        threads[-1].start()
    for thread in threads:
        thread.join()
