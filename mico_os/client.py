"""The clients for an application's backend: one that blocks, and one for asyncio."""

import asyncio
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import opensearchpy

from mico_os.engines.auth import Auth
from mico_os.engines.opensearch.async_cluster import AsyncCluster, BorrowedAsyncCluster
from mico_os.engines.steps import T, drive_async
from mico_os.errors import UsageError
from mico_os.generations.connect import Folder, cluster_url, connect
from mico_os.generations.manifest import check_name
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.generations.protocol import Engine
from mico_os.generations.view import REFRESH_SECONDS
from mico_os.inputs import ReadOptions, Source
from mico_os.records import Json
from mico_os.search.query import Query, count_query, make_query
from mico_os.search.result import Cost, Result
from mico_os.search.searcher import Blocking, Searcher, Work
from mico_os.writes.documents import Documents

_THREADS = 16


def _queries_of(bodies: Iterable[Json], **options: Any) -> list[Query]:
    if isinstance(bodies, str | bytes | dict) or not isinstance(bodies, Iterable):
        raise UsageError("msearch takes a list of search bodies")
    queries = []
    for number, body in enumerate(bodies):
        try:
            queries.append(make_query(None, body=body, **options))
        except UsageError as error:
            raise UsageError(f"bodies[{number}]: {error}") from None
    return queries


class Client:
    """Searches and edits what `index` built under `name`. Safe across threads and after a fork.

    `url` names a cluster, or `engine` is the application's own OpenSearch object. With neither, and no MICO_OS_URL,
    the embedded engine under `data_dir` is used. The client connects on first use, and notices rebuilds and other
    processes' writes within `refresh_interval` seconds. `on_cost` is called with each search's cost.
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
        self._searcher = Searcher(connect(name, url, engine, data_dir, auth), refresh_interval, on_cost)
        self._documents = Documents(self._searcher.engine, self._searcher.views)

    def search(
        self,
        text: str | None = None,
        *,
        vector: Sequence[float] | None = None,
        size: int | None = None,
        from_: int | None = None,
        top: int | None = None,
        coverage: float | None = None,
        exhaustive: bool = False,
        exact: bool = False,
        exact_totals: bool = False,
        filter: Json | Sequence[Json] | None = None,
        sort: Any = None,
        highlight: Json | Sequence[str] | None = None,
        _source: Any = None,
        aggs: Json | None = None,
        body: Json | None = None,
        allow_partial: bool = False,
        timeout: float | None = None,
        compare: bool = False,
        preference: str | None = None,
    ) -> Result:
        """Search the `top` shards, or enough to keep `coverage` of the exhaustive top 10 (0.95 by default), or all.

        With a `vector`, the hits are its nearest neighbours. With a text too, both rankings are fused by rank.
        With `exact_totals`, the total and the facets are whole, while the hits still come from those shards.
        With `exact`, search every shard that can match and no other, so that hits, totals and facets are whole.
        Where `body` holds a query, that is what runs, and `text` only routes it. Arguments override the body's keys.
        Searches with the same `preference`, such as a session's id, go to the same replicas.
        """
        query = make_query(
            text, body=body, size=size, from_=from_, top=top, coverage=coverage, exhaustive=exhaustive, exact=exact,
            filter=filter, sort=sort, highlight=highlight, _source=_source, aggs=aggs, allow_partial=allow_partial,
            timeout=timeout, exact_totals=exact_totals, preference=preference, vector=vector,
        )  # fmt: skip
        return self._searcher.run(self._searcher.search(query, compare))

    def msearch(
        self,
        bodies: Iterable[Json],
        *,
        top: int | None = None,
        coverage: float | None = None,
        exhaustive: bool = False,
        exact: bool = False,
        exact_totals: bool = False,
        allow_partial: bool = False,
        timeout: float | None = None,
        preference: str | None = None,
    ) -> list[Result]:
        """What `search` gives for each body, in order. They share their round trips, and an error in one is raised."""
        queries = _queries_of(
            bodies, top=top, coverage=coverage, exhaustive=exhaustive, exact=exact, exact_totals=exact_totals,
            allow_partial=allow_partial, timeout=timeout, preference=preference,
        )  # fmt: skip
        return self._searcher.run(self._searcher.search_many(queries))

    def count(
        self,
        text: str | None = None,
        *,
        filter: Json | Sequence[Json] | None = None,
        body: Json | None = None,
        timeout: float | None = None,
    ) -> int:
        """The exact number of matches, from the shards that can hold one. With no argument, of all documents."""
        return self._searcher.run(self._searcher.count(count_query(text, filter, body, timeout))).total

    def get(self, id: str | int) -> Json | None:
        """The document, or None. It sees every write that was acknowledged before the call, by any process."""
        return self._documents.get([id])[0]

    def mget(self, ids: Iterable[str | int]) -> list[Json | None]:
        """What `get` gives for each id, in order."""
        return self._documents.get(ids)

    def upsert(self, documents: Source, *, read: ReadOptions | None = None) -> int:
        """Add or replace whole documents, given as dictionaries or files. RejectedError lists any that did not fit."""
        return self._documents.upsert(documents, read)

    def update(self, changes: Source, *, read: ReadOptions | None = None) -> int:
        """Merge fields into documents that exist, losing no concurrent change. RejectedError lists the others."""
        return self._documents.update(changes, read)

    def delete(self, ids: Iterable[str | int] | None = None, *, filter: Json | Sequence[Json] | None = None) -> int:
        """Delete the documents with these ids, or those that match a filter. Returns how many there were."""
        return self._documents.delete(ids, filter)

    def refresh(self) -> None:
        """Load the live model now. Call it at start-up to fail early, and to spare the first search the wait."""
        self._searcher.views.refresh()

    def close(self) -> None:
        """Close our own connections. An `engine` object stays open."""
        self._searcher.engine.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Client of {self._searcher.engine.name!r} in {self._searcher.engine.place}>"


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
        self._cluster = AsyncCluster(url, auth) if url else None
        if isinstance(engine, opensearchpy.AsyncOpenSearch):
            self._cluster = BorrowedAsyncCluster(None, auth, engine)
        target: Engine = (
            OpenSearchEngine(check_name(name), self._cluster)
            if self._cluster
            else connect(name, None, engine, data_dir)
        )
        self._searcher = Searcher(target, refresh_interval, on_cost)
        self._documents = Documents(self._searcher.engine, self._searcher.views)
        self._pools: dict[int, ThreadPoolExecutor] = {}

    async def _in_thread(self, call: Callable[..., T], *arguments: Any) -> T:
        if self._cluster:
            self._cluster.attach()
        # Not the loop's own pool: our threads wait for the loop, which needs that pool to resolve host names.
        if (pool := self._pools.get(os.getpid())) is None:
            pool = self._pools.setdefault(os.getpid(), ThreadPoolExecutor(_THREADS, "mico-os"))
        return await asyncio.get_running_loop().run_in_executor(pool, call, *arguments)

    async def search(
        self,
        text: str | None = None,
        *,
        vector: Sequence[float] | None = None,
        size: int | None = None,
        from_: int | None = None,
        top: int | None = None,
        coverage: float | None = None,
        exhaustive: bool = False,
        exact: bool = False,
        exact_totals: bool = False,
        filter: Json | Sequence[Json] | None = None,
        sort: Any = None,
        highlight: Json | Sequence[str] | None = None,
        _source: Any = None,
        aggs: Json | None = None,
        body: Json | None = None,
        allow_partial: bool = False,
        timeout: float | None = None,
        compare: bool = False,
        preference: str | None = None,
    ) -> Result:
        """See `Client.search`."""
        query = make_query(
            text, body=body, size=size, from_=from_, top=top, coverage=coverage, exhaustive=exhaustive, exact=exact,
            filter=filter, sort=sort, highlight=highlight, _source=_source, aggs=aggs, allow_partial=allow_partial,
            timeout=timeout, exact_totals=exact_totals, preference=preference, vector=vector,
        )  # fmt: skip
        return await self._run(self._searcher.search(query, compare))

    async def msearch(
        self,
        bodies: Iterable[Json],
        *,
        top: int | None = None,
        coverage: float | None = None,
        exhaustive: bool = False,
        exact: bool = False,
        exact_totals: bool = False,
        allow_partial: bool = False,
        timeout: float | None = None,
        preference: str | None = None,
    ) -> list[Result]:
        queries = _queries_of(
            bodies, top=top, coverage=coverage, exhaustive=exhaustive, exact=exact, exact_totals=exact_totals,
            allow_partial=allow_partial, timeout=timeout, preference=preference,
        )  # fmt: skip
        return await self._run(self._searcher.search_many(queries))

    async def count(
        self,
        text: str | None = None,
        *,
        filter: Json | Sequence[Json] | None = None,
        body: Json | None = None,
        timeout: float | None = None,
    ) -> int:
        return (await self._run(self._searcher.count(count_query(text, filter, body, timeout)))).total

    async def _run(self, work: Work[T]) -> T:
        if (cluster := self._cluster) is None:
            return await self._in_thread(self._searcher.run, work)
        return await drive_async(
            work, lambda task: self._in_thread(task.call) if isinstance(task, Blocking) else cluster.run_async(task)
        )

    async def get(self, id: str | int) -> Json | None:
        return (await self.mget([id]))[0]

    async def mget(self, ids: Iterable[str | int]) -> list[Json | None]:
        return await self._in_thread(self._documents.get, ids)

    async def upsert(self, documents: Source, *, read: ReadOptions | None = None) -> int:
        return await self._in_thread(self._documents.upsert, documents, read)

    async def update(self, changes: Source, *, read: ReadOptions | None = None) -> int:
        return await self._in_thread(self._documents.update, changes, read)

    async def delete(
        self, ids: Iterable[str | int] | None = None, *, filter: Json | Sequence[Json] | None = None
    ) -> int:
        return await self._in_thread(self._documents.delete, ids, filter)

    async def refresh(self) -> None:
        await self._in_thread(self._searcher.views.refresh)

    async def close(self) -> None:
        if pool := self._pools.pop(os.getpid(), None):
            await asyncio.to_thread(pool.shutdown)  # a write whose caller was cancelled still finishes
        if self._cluster:
            await self._cluster.aclose()
        else:
            self._searcher.engine.close()

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    def __repr__(self) -> str:
        return f"<AsyncClient of {self._searcher.engine.name!r} in {self._searcher.engine.place}>"
