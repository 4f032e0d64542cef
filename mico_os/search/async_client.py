"""The client for asyncio."""

import asyncio
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import opensearchpy

from mico_os.engines.auth import Auth
from mico_os.engines.connect import Folder, cluster_url, connect
from mico_os.engines.manifest import check_name
from mico_os.engines.opensearch.async_cluster import AsyncCluster
from mico_os.engines.opensearch.engine import OpenSearchEngine
from mico_os.engines.protocol import Engine, T
from mico_os.engines.steps import drive_async
from mico_os.inputs import ReadOptions, Source
from mico_os.records import Json
from mico_os.search.following import REFRESH_SECONDS
from mico_os.search.query import make_query
from mico_os.search.result import Cost, Result
from mico_os.search.session import Blocking, Session

_THREADS = 16


class AsyncClient:
    """`Client` with coroutines. `engine` may also be an AsyncOpenSearch object.

    Searches of a cluster run on the event loop. Writes, model loading and the embedded engine use worker threads.
    """

    def __init__(
        self,
        name: str,
        url: str | None = None,
        *,
        engine: Any = None,
        data_dir: Folder | None = None,
        auth: Auth | None = None,
        refresh_interval: float = REFRESH_SECONDS,
        on_cost: Callable[[Cost], object] | None = None,
    ) -> None:
        url = cluster_url(url, engine, data_dir)
        native = url or isinstance(engine, opensearchpy.AsyncOpenSearch)
        self._cluster = AsyncCluster(url, auth, engine) if native else None
        target: Engine = (
            OpenSearchEngine(check_name(name), self._cluster)
            if self._cluster
            else connect(name, None, engine, data_dir)
        )
        self._session = Session(target, refresh_interval, on_cost)
        self._pools: dict[int, ThreadPoolExecutor] = {}

    async def _in_thread(self, call: Callable[..., T], *arguments: Any) -> T:
        if self._cluster:
            self._cluster.attach()
        # Not the loop's own pool: our threads wait for the loop, which needs that pool to resolve host names.
        if (pool := self._pools.get(os.getpid())) is None:
            pool = self._pools[os.getpid()] = ThreadPoolExecutor(_THREADS, "mico-os")
        return await asyncio.get_running_loop().run_in_executor(pool, call, *arguments)

    async def search(
        self,
        text: str | None = None,
        *,
        size: int | None = None,
        from_: int | None = None,
        top: int | None = None,
        coverage: float | None = None,
        exhaustive: bool = False,
        filter: Json | Sequence[Json] | None = None,
        sort: Any = None,
        highlight: Json | Sequence[str] | None = None,
        _source: Any = None,
        aggs: Json | None = None,
        body: Json | None = None,
        allow_partial: bool = False,
        timeout: float | None = None,
        compare: bool = False,
    ) -> Result:
        """See `Client.search`."""
        query = make_query(
            text, body=body, size=size, from_=from_, top=top, coverage=coverage, exhaustive=exhaustive, filter=filter,
            sort=sort, highlight=highlight, _source=_source, aggs=aggs, allow_partial=allow_partial, timeout=timeout,
        )  # fmt: skip
        work = self._session.search(query, compare)
        if (cluster := self._cluster) is None:
            return await self._in_thread(self._session.run, work)
        cluster.attach()
        return await drive_async(
            work, lambda task: self._in_thread(task.call) if isinstance(task, Blocking) else cluster.run_async(task)
        )

    async def upsert(self, documents: Source, *, read: ReadOptions | None = None) -> int:
        return await self._in_thread(self._session.upsert, documents, read)

    async def delete(self, ids: Iterable[str | int]) -> int:
        return await self._in_thread(self._session.delete, ids)

    async def refresh(self) -> None:
        await self._in_thread(self._session.follower.refresh)

    async def close(self) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            await asyncio.to_thread(pool.shutdown)  # a write whose caller was cancelled still finishes
        if self._cluster:
            await self._cluster.aclose()
        else:
            self._session.engine.close()

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<AsyncClient of {self._session.engine.name!r} in {self._session.engine.place}>"
