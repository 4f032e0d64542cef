"""What both clients do with documents: read them by id, write them, and delete them by id or by a filter."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from mico_os.errors import UsageError
from mico_os.generations.protocol import Engine
from mico_os.generations.view import ViewCache
from mico_os.records import Json
from mico_os.writes.delete_by_filter import delete_by_filter
from mico_os.writes.lookup import Lookup, ids_in
from mico_os.writes.writer import Writer


class Documents:
    """Safe across threads."""

    def __init__(self, engine: Engine, views: ViewCache) -> None:
        self._engine, self._views = engine, views
        self._lookup, self._writer = Lookup(engine, views), Writer(engine, views)
        self.upsert, self.update = self._writer.upsert, self._writer.update

    def get(self, ids: Iterable[Any]) -> list[Json | None]:
        found = self._lookup.documents(keys := ids_in(ids, "mget"))
        return [json.loads(found[key].source) if key in found else None for key in keys]

    def delete(self, ids: Iterable[Any] | None, filter: Json | Sequence[Json] | None) -> int:
        if ids is not None and filter is None:
            return self._writer.delete(ids)
        if ids is None and filter is not None:
            return delete_by_filter(self._engine, self._views, self._writer, filter)
        raise UsageError("give either the ids to delete or a filter")
