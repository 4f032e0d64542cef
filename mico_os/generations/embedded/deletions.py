"""Deletes that a generation remembers, as a cluster does, so that a write which comes late cannot undo them."""

import contextlib
import sqlite3
import time
from collections.abc import Iterator
from pathlib import Path

from mico_os.errors import EngineError
from mico_os.generations.protocol import Change

_KEPT_SECONDS = 600
_TABLE = """
create table if not exists deleted (id text, shard integer, version integer, time real, primary key (id, shard));
create index if not exists deleted_by_time on deleted (time);
"""


class Deletions:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def version(self, change: Change) -> int:
        rows = self._database.execute(
            "select version from deleted where id = ? and shard = ?", (change.id, change.shard)
        )
        return max((version for (version,) in rows), default=0)

    def add(self, change: Change) -> None:
        row = (change.id, change.shard, change.version, time.time())
        self._database.execute("replace into deleted values (?, ?, ?, ?)", row)


@contextlib.contextmanager
def deletions_in(folder: Path) -> Iterator[Deletions]:
    """A transaction: what is added is kept unless the block raises."""
    try:
        with contextlib.closing(sqlite3.connect(folder / "deleted.sqlite")) as database, database:
            database.executescript(_TABLE)
            database.execute("delete from deleted where time < ?", (time.time() - _KEPT_SECONDS,))
            yield Deletions(database)
    except sqlite3.Error as error:
        raise EngineError(f"cannot use {folder / 'deleted.sqlite'}: {error}") from None
