"""Deletes the documents that match a filter, a page at a time.

Each page is checked against the filter again once its ids are locked, as an update reads its documents. So a document
that another writer has meanwhile taken out of the filter stays.
"""

import functools
from collections.abc import Sequence

from mico_os.errors import EngineError, QueryError, UsageError
from mico_os.generations.protocol import Engine
from mico_os.generations.view import View, ViewCache
from mico_os.records import Json, listed
from mico_os.search.compile import LiveIndex
from mico_os.search.pipeline import search
from mico_os.search.query import make_query
from mico_os.writes.shard_writer import Write
from mico_os.writes.writer import BATCH, Writer

# A search can miss a document that is moving between two shards, so a short page is followed by one more.
_SHORT_PAGES = 2


def delete_by_filter(engine: Engine, views: ViewCache, writer: Writer, filter: Json | Sequence[Json]) -> int:
    if not (filters := listed(filter)) or {} in filters:
        raise UsageError('the filter is empty; to delete every document, give {"match_all": {}}')
    deleted = short_pages = 0
    while short_pages < _SHORT_PAGES:
        view = views.renew()
        try:
            ids = _matching(engine, filters, view)
        except EngineError:
            if views.refresh() is view:
                raise
            continue  # its generation has just been replaced
        if ids:
            writes = [Write(key, "delete") for key in ids]
            deleted += writer.write(writes, only=functools.partial(_matching, engine, filters)).found
        short_pages += len(ids) < BATCH
    return deleted


def _matching(engine: Engine, filters: list[Json], view: View, among: Sequence[str] | None = None) -> list[str]:
    # A document that is in two shards for a moment takes two places.
    size = BATCH if among is None else 2 * len(among)
    filters = filters if among is None else [*filters, {"ids": {"values": list(among)}}]
    query = make_query(None, filter=filters, body={"_source": False, "track_total_hits": False}, size=size, exact=True)
    result = engine.run_on_primaries(search(LiveIndex(engine, view), query))
    if result.approximate_scores:
        raise QueryError("this filter may match other documents than in one index, so it deletes nothing")
    return list(dict.fromkeys(hit.id for hit in result.hits))
