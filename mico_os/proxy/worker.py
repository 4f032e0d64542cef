"""One process that takes requests, and decides which part of the proxy answers each."""

import asyncio
import gc
import logging
import signal
import socket
import sys
import threading

from mico_os.proxy.exchange import Exchange
from mico_os.proxy.freshness import needs_barrier
from mico_os.proxy.http.server import Server
from mico_os.proxy.open_files import connection_limits
from mico_os.proxy.reporting import metrics
from mico_os.proxy.reporting.routes import PREFIX, SNAPSHOT_SECONDS, Routes
from mico_os.proxy.reporting.warnings import warn
from mico_os.proxy.searching.endpoints import ENDPOINTS, Endpoints
from mico_os.proxy.searching.served_index import ServedIndex
from mico_os.proxy.settings import ProxySettings
from mico_os.proxy.shared_memory import SharedMemory
from mico_os.proxy.upstream import Upstream

if sys.platform == "win32":
    from asyncio import run
else:
    from uvloop import run
from mico_os.running.garbage import collect_seldom

log = logging.getLogger(__name__)

DRAIN_SECONDS = 20  # for requests under way at a stop. Orchestrators commonly wait 30
_HEARTBEAT_SECONDS = 1


class Worker:
    def __init__(self, settings: ProxySettings, number: int, shared: SharedMemory) -> None:
        self._settings, self._number, self._shared = settings, number, shared
        metrics.count_in(shared.counters, number)
        shared.cache.worker = number
        limits = connection_limits(len(settings.names))
        self._upstream = Upstream(settings.url, settings.auth, limits.to_cluster)
        self._served = {name: ServedIndex(settings, name, self._upstream, shared) for name in settings.names}
        self._endpoints = Endpoints(settings, self._served, self._upstream)
        self._routes = Routes(settings, self._served)
        self._server = Server(self._answer, settings.server_tls(), limits.from_callers)

    async def serve(self, listener: socket.socket) -> None:
        """Until SIGTERM. A background task that fails ends the process, which is then replaced."""
        loop, stop_asked, stop_threads = asyncio.get_running_loop(), asyncio.Event(), threading.Event()
        signal.signal(signal.SIGTERM, lambda *_: loop.call_soon_threadsafe(stop_asked.set))
        for served in self._served.values():
            threading.Thread(target=served.freshness.watch, args=[stop_threads], daemon=True).start()
        async with asyncio.TaskGroup() as group:
            accepting = group.create_task(self._server.accept(listener))
            background = [
                group.create_task(each) for each in (self._beat(), self._save_regularly(), self._upstream.nodes.watch())
            ]
            await stop_asked.wait()
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            accepting.cancel()
            await asyncio.wait([accepting])
            listener.close()
            await self._server.drain(DRAIN_SECONDS)
            stop_threads.set()
            for task in background:
                task.cancel()

    async def _answer(self, exchange: Exchange) -> None:
        parts = exchange.target.parts
        if parts[:1] == [PREFIX]:
            await self._routes.answer(exchange)
        elif 0 < len(parts) <= 2 and parts[-1] in ENDPOINTS and exchange.method in ("GET", "POST"):
            await self._endpoints.answer(exchange)
        else:
            await self._pass_through(exchange)

    async def _pass_through(self, exchange: Exchange) -> None:
        copies = [] if self._settings.shadow else [each.freshness for each in self._served.values()]
        changed = [each for each in copies if needs_barrier(exchange.method, exchange.target, each.copy_status.names)]

        async def raise_barriers(status: int) -> None:
            if status not in (401, 403):
                await asyncio.gather(*(each.raise_barrier() for each in changed))

        await self._upstream.relay(exchange, [], before_answering=raise_barriers if changed else None)

    async def _beat(self) -> None:
        """Tells the supervisor that this worker has started, and that its event loop still turns."""
        while True:
            await asyncio.sleep(_HEARTBEAT_SECONDS)
            self._shared.heartbeats[self._number] += 1

    async def _save_regularly(self) -> None:
        while True:
            self._routes.take_snapshot()
            for name, served in self._served.items():
                try:
                    if served.recording:
                        await asyncio.to_thread(served.recording.save, self._number)
                except OSError as error:  # a full disk must not stop searches
                    warn(log, "%s: the recorded searches could not be saved: %s", name, error.strerror)
            await asyncio.sleep(SNAPSHOT_SECONDS)


def work(settings: ProxySettings, number: int, shared: SharedMemory, listener: socket.socket) -> None:
    async def main() -> None:
        worker = Worker(settings, number, shared)
        gc.freeze()  # what has been imported need not be walked by each collection
        collect_seldom()
        await worker.serve(listener)

    run(main())
