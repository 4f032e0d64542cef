"""The client for an application's backend."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from mico_os.engines.auth import Auth
from mico_os.engines.connect import Folder, connect
from mico_os.inputs import ReadOptions, Source
from mico_os.records import Json
from mico_os.search.following import REFRESH_SECONDS
from mico_os.search.query import make_query
from mico_os.search.result import Cost, Result
from mico_os.search.session import Session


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
        self._session = Session(connect(name, url, engine, data_dir, auth), refresh_interval, on_cost)

    def search(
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
        """Search the `top` shards, or enough to keep `coverage` of the exhaustive top 10 (0.95 by default), or all.

        Where `body` holds a query, that is what runs, and `text` only routes it. Arguments override the body's keys.
        """
        query = make_query(
            text, body=body, size=size, from_=from_, top=top, coverage=coverage, exhaustive=exhaustive, filter=filter,
            sort=sort, highlight=highlight, _source=_source, aggs=aggs, allow_partial=allow_partial, timeout=timeout,
        )  # fmt: skip
        return self._session.run(self._session.search(query, compare))

    def upsert(self, documents: Source, *, read: ReadOptions | None = None) -> int:
        """Add or replace whole documents, given as dictionaries or files. RejectedError lists any that did not fit."""
        return self._session.upsert(documents, read)

    def delete(self, ids: Iterable[str | int]) -> int:
        """Delete documents, and return how many of them existed."""
        return self._session.delete(ids)

    def refresh(self) -> None:
        """Load the live model now. Call it at start-up to fail early, and to spare the first search the wait."""
        self._session.follower.refresh()

    def close(self) -> None:
        """Close our own connections. An `engine` object stays open."""
        self._session.engine.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Client of {self._session.engine.name!r} in {self._session.engine.place}>"
