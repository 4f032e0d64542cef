"""A cluster whose searches run on an event loop. Everything else is sent from worker threads."""

import asyncio
from collections.abc import AsyncGenerator
from typing import Any

import opensearchpy
import tenacity

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import HURRIED, Fault
from mico_os.engines.steps import Request, Steps, T, drive_async
from mico_os.records import Json


class AsyncCluster(Cluster):
    """From a URL. Connections belong to the loop that opened them, so each loop gets its own."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._by_loop: dict[asyncio.AbstractEventLoop, tuple[Any, AsyncGenerator[Any, None]]] = {}

    def attach(self) -> None:
        """Called on the loop before a worker thread sends requests."""

    async def _kept_open(self) -> AsyncGenerator[Any, None]:
        """Closes the connections when the event loop ends, which finalises the async generators that it has run."""
        transport = opensearchpy.AsyncTransport(**self._options.arguments | self._options.for_asyncio)
        try:
            yield transport
        finally:
            self._by_loop.pop(asyncio.get_running_loop(), None)
            await transport.close()
            # That closes only the connections to nodes that are not marked dead.
            for connection in getattr(transport, "seed_connections", ()):
                await connection.close()

    async def _loops_transport(self) -> Any:
        loop = asyncio.get_running_loop()
        if loop not in self._by_loop:
            for ended in [each for each in list(self._by_loop) if each.is_closed()]:
                self._by_loop.pop(ended, None)
            keeper = self._kept_open()
            self._by_loop[loop] = await anext(keeper), keeper
        return self._by_loop[loop][0]

    async def _send(self, request: Request) -> Json:
        try:
            return self._accept(await self._start(await self._loops_transport(), request))
        except opensearchpy.OpenSearchException as error:
            raise self._fault(error) from None

    async def _send_hurried(self, request: Request) -> Json:
        try:
            return await self._send(request)
        except Fault as fault:
            if not (fault.passing or self._may_be_a_hung_node(fault)):
                raise
        response: Json = await tenacity.AsyncRetrying(**HURRIED)(self._send, request)
        return response

    async def run_async(self, steps: Steps[T]) -> T:
        return await drive_async(steps, self._send_hurried)

    async def aclose(self) -> None:
        """Other loops close their own connections as they end."""
        if kept := self._by_loop.get(asyncio.get_running_loop()):
            await kept[1].aclose()
        self.close()


class BorrowedAsyncCluster(AsyncCluster):
    """From the application's own AsyncOpenSearch object, which worker threads reach through its loop."""

    accepts = opensearchpy.AsyncOpenSearch
    _loop: asyncio.AbstractEventLoop | None = None

    def attach(self) -> None:
        self._loop = asyncio.get_running_loop()

    async def _loops_transport(self) -> Any:
        return self._transport

    def send_once(self, request: Request) -> Json:
        """For worker threads only: on the loop's own thread this would wait for itself."""
        assert self._loop is not None
        return asyncio.run_coroutine_threadsafe(self._send(request), self._loop).result()
