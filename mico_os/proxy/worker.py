"""One process that takes requests: an ASGI application, and the server that runs it."""

import asyncio
import contextlib
import gc
import socket
import threading
from collections.abc import MutableSequence

import uvicorn

from mico_os.proxy.exchange import CallerLeft, Exchange, Message, Receive, Send
from mico_os.proxy.freshness import must_be_seen
from mico_os.proxy.reporting.routes import MOMENT_SECONDS, PREFIX, Routes
from mico_os.proxy.searching.endpoints import ENDPOINTS, Endpoints
from mico_os.proxy.searching.served_index import ServedIndex
from mico_os.proxy.settings import ProxySettings
from mico_os.proxy.upstream import Upstream

DRAIN_SECONDS = 20  # for requests under way at a stop. Orchestrators commonly wait 30
_IDLE_SECONDS = 3600  # an engine never closes an idle connection, so clients do not expect that
_ALLOCATIONS_A_COLLECTION = 20_000  # the default of 700 comes round in every search


class Application:
    def __init__(self, settings: ProxySettings, number: int, barriers: MutableSequence[float]) -> None:
        self._settings, self._number, self._barriers = settings, number, barriers

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self._live(receive, send)
        exchange = Exchange(scope, receive, send)
        parts = exchange.parts
        with contextlib.suppress(CallerLeft):
            if parts[:1] == [PREFIX]:
                await self._routes.answer(exchange)
            elif 0 < len(parts) <= 2 and parts[-1] in ENDPOINTS and exchange.method in ("GET", "POST"):
                await self._endpoints.answer(exchange)
            else:
                await self._pass_through(exchange)
        return None

    async def _pass_through(self, exchange: Exchange) -> None:
        everyone = [each.freshness for each in self._served.values()]
        changed = [each for each in everyone if must_be_seen(exchange, each.copy_status.names)]

        async def raise_barriers(status: int) -> None:
            if status not in (401, 403):
                await asyncio.gather(*(each.raise_barrier() for each in changed))

        barring = raise_barriers if changed and not self._settings.shadow else None
        await self._upstream.relay(exchange, [], before_answering=barring)

    async def _live(self, receive: Receive, send: Send) -> None:
        await receive()
        settings, stop = self._settings, threading.Event()
        self._upstream = Upstream(settings.url, settings.auth)
        self._served = {name: ServedIndex(settings, name, self._upstream, self._barriers) for name in settings.names}
        self._endpoints, self._routes = (
            Endpoints(settings, self._served, self._upstream),
            Routes(settings, self._served),
        )
        for served in self._served.values():
            threading.Thread(target=served.freshness.watch, args=[stop], daemon=True).start()
        chores = asyncio.create_task(self._do_chores())
        await send({"type": "lifespan.startup.complete"})
        await receive()
        stop.set()
        chores.cancel()
        await self._upstream.close()
        await send({"type": "lifespan.shutdown.complete"})

    async def _do_chores(self) -> None:
        while True:
            with contextlib.suppress(OSError):  # a full disk must not stop searches
                self._routes.note_moment()
                for recording in filter(None, (each.recording for each in self._served.values())):
                    await asyncio.to_thread(recording.save, self._number)
            await asyncio.sleep(MOMENT_SECONDS)


def work(settings: ProxySettings, number: int, barriers: MutableSequence[float], listener: socket.socket) -> None:
    config = uvicorn.Config(
        Application(settings, number, barriers),
        interface="asgi3",
        lifespan="on",
        ws="none",
        log_level="warning",
        access_log=False,  # a URL can hold a query
        server_header=False,
        date_header=False,
        proxy_headers=False,
        timeout_keep_alive=_IDLE_SECONDS,
        timeout_graceful_shutdown=DRAIN_SECONDS,
        ssl_certfile=settings.tls_cert,
        ssl_keyfile=settings.tls_key,
    )
    gc.freeze()  # what has been imported need not be walked by each collection
    gc.set_threshold(_ALLOCATIONS_A_COLLECTION)
    uvicorn.Server(config).run([listener])
