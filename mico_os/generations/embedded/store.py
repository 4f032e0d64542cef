"""The manifest and journal of a name in SQLite, and its bundles in folders beside it."""

import contextlib
import json
import os
import shutil
import sqlite3
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from mico_os.engines.steps import T
from mico_os.errors import EngineError
from mico_os.generations.journal.entry import Entry
from mico_os.generations.manifest import Generation, Manifest, damaged_manifest
from mico_os.records import Json

_MANIFEST = "create table if not exists manifest (slot integer primary key, revision integer, body text)"
_ENTRIES = "create table if not exists entries (position integer primary key, time real, body text)"
_PAGE = 200
CONTROL_FILE = "control.sqlite"


class FolderStore:
    def __init__(self, name: str, folder: Path) -> None:
        self._name = name
        self._folder = folder
        self._file = folder / CONTROL_FILE

    @contextlib.contextmanager
    def _database(self, mode: str = "rw") -> Iterator[sqlite3.Connection]:
        """A connection for each use, so that none is shared by threads or across a fork."""
        try:
            uri = f"{self._file.as_uri()}?mode={mode}"
            with contextlib.closing(sqlite3.connect(uri, uri=True, timeout=60)) as database, database:
                yield database
        except sqlite3.Error as error:
            raise EngineError(f"cannot use {self._file}: {error}") from None

    def _rows(self, table: str, statement: str, *values: Any) -> list[Any]:
        if not self._file.exists():
            return []
        with self._database() as database:
            # A table is made by its first write. Only formats 1 and 2 have the one named `journal`.
            if database.execute("select 1 from sqlite_master where name = ?", (table,)).fetchone():
                return database.execute(statement, values).fetchall()
            return []

    def read(self, hurry: bool = False) -> tuple[Manifest, Any] | None:
        for revision, body in self._rows("manifest", "select revision, body from manifest"):
            try:
                return Manifest.from_json(json.loads(body), self._name), revision
            except ValueError:
                raise damaged_manifest(self._name) from None
        return None

    def write(self, manifest: Manifest, token: Any) -> bool:
        body = json.dumps(manifest.to_json())
        if token is None:
            self._folder.mkdir(parents=True, exist_ok=True)
            with self._database("rwc") as database:
                database.execute(_MANIFEST)
                return database.execute("insert or ignore into manifest values (0, 0, ?)", (body,)).rowcount == 1
        with self._database() as database:
            swap = "update manifest set body = ?, revision = revision + 1 where revision = ?"
            return database.execute(swap, (body, token)).rowcount == 1

    def destroy(self) -> None:
        self._file.unlink(missing_ok=True)
        with contextlib.suppress(OSError):  # whatever else is in the folder is not ours
            self._folder.rmdir()

    def _bundle(self, generation: Generation) -> Path:
        return self._folder / f"{generation.id}.bundle"

    def put_bundle(self, generation: Generation, folder: Path) -> Generation:
        for path in shutil.copytree(folder, self._bundle(generation)).rglob("*"):
            if path.is_file():
                with path.open("rb+") as file:
                    os.fsync(file.fileno())
        return generation

    def open_bundle(self, generation: Generation, load: Callable[[Path], T]) -> T:
        return load(self._bundle(generation))

    def remove_bundle(self, generation: Generation) -> None:
        shutil.rmtree(self._bundle(generation), ignore_errors=True)

    def append(self, entry: Entry) -> bool:
        row = (entry.position, entry.time, json.dumps(entry.to_json()))
        with self._database() as database:
            database.execute(_ENTRIES)
            return database.execute("insert or ignore into entries values (?, ?, ?)", row).rowcount == 1

    def entries(self, first: int, hurry: bool = False) -> Iterator[Entry]:
        page = "select position, body from entries where position >= ? order by 1 limit ?"
        while rows := self._rows("entries", page, first, _PAGE):
            for position, body in rows:
                if position != first:
                    return
                yield Entry.from_json(json.loads(body))
                first += 1

    def forget(self, before: int, older_than: float) -> None:
        kept = "select min(position) from entries where position >= ?1 or time >= ?2"
        self._rows("entries", f"delete from entries where position < ({kept})", before, older_than)

    def earlier_entries(self, after: int, generation: str | None) -> Iterator[tuple[int, Json]]:
        wanted = "select position, body from journal where position > ?1 and (?2 is null or generation = ?2) order by 1"
        return ((position, json.loads(body)) for position, body in self._rows("journal", wanted, after, generation))

    def count_earlier_entries(self, generation: str) -> int:
        counts = self._rows("journal", "select count(*) from journal where generation = ?", generation)
        return sum(count for (count,) in counts)

    def forget_earlier_entries(self, older_than: float) -> None:
        self._rows("journal", "delete from journal where json_extract(body, '$.time') < ?", older_than)
