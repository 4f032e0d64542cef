"""What the follower has seen of the source: each document's shard and sequence number, and the ids still to be copied.

It is a cache on local disk. Without it, the follower compares every document once.
"""

import collections
import contextlib
import random
import sqlite3
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock

BUCKET = 1024  # sequence numbers, which are counted together
_FORMAT = 2
_TABLES = """
pragma journal_mode = wal;
pragma synchronous = normal;
create table if not exists seen (shard integer, number integer, id text, primary key (shard, number)) without rowid;
create unique index if not exists seen_by_id on seen (id, shard);
create table if not exists pending (id text primary key) without rowid;
create table if not exists history (shard integer primary key, uuid text);
create table if not exists place (slot integer primary key, copy text, position integer, entry text);
"""


class Tally(NamedTuple):
    """The count and the sum of some sequence numbers. A write raises the sum, and a delete lowers the count."""

    documents: int = 0
    total: int = 0


class Ledger:
    def __init__(self, file: Path, copy: str) -> None:
        """`copy` names the build. A ledger of another build, or of another format, is begun anew."""
        self._copy, self._stack = f"{_FORMAT} {copy}", contextlib.ExitStack()
        try:
            file.parent.mkdir(parents=True, exist_ok=True)
            self._stack.enter_context(FileLock(f"{file}.lock", timeout=0))
            try:
                self._open(file)
            except sqlite3.DatabaseError:
                file.unlink()
                self._open(file)
        except (OSError, sqlite3.Error):  # the cache is read-only, or another process holds the file
            self._open("")

    def _open(self, file: Path | str) -> None:
        self._database = self._stack.enter_context(contextlib.closing(sqlite3.connect(file)))
        self._database.executescript(_TABLES)
        journal_place = self._database.execute(
            "select position, entry from place where copy = ?", (self._copy,)
        ).fetchone()
        # The position and id of the journal's entry up to which every write to the copy is accounted for.
        self.journal_place: tuple[int, str] | None = journal_place
        if journal_place is None:
            self.clear()
        self._buckets: dict[int, dict[int, Tally]] = collections.defaultdict(dict)
        for shard, bucket, *tally in self._database.execute(
            f"select shard, number / {BUCKET}, count(*), sum(number) from seen group by 1, 2"
        ):
            self._buckets[shard][bucket] = Tally(*tally)

    def clear(self) -> None:
        self._database.executescript("delete from place; delete from seen; delete from pending; delete from history")
        self.journal_place, self._buckets = None, collections.defaultdict(dict)

    def __len__(self) -> int:
        return sum(tally.documents for buckets in self._buckets.values() for tally in buckets.values())

    def max_seq_no(self, shard: int) -> int:
        (highest,) = self._database.execute("select max(number) from seen where shard = ?", (shard,)).fetchone()
        return -1 if highest is None else int(highest)

    def tally(self, shard: int, low: int, high: int) -> Tally:
        return self.tallies(shard, low, high, max(high, BUCKET)).get(0, Tally())

    def tallies(self, shard: int, low: int, high: int, width: int) -> dict[int, Tally]:
        """By the start of each range of `width` numbers. The bounds are multiples of BUCKET."""
        if width < BUCKET:
            within = "from seen where shard = ?2 and number >= ?3 and number < ?4"
            rows = self._database.execute(
                f"select number / ?1 * ?1, count(*), sum(number) {within} group by 1", (width, shard, low, high)
            )
            return {start: Tally(*tally) for start, *tally in rows}
        counts, totals = collections.Counter[int](), collections.Counter[int]()
        for bucket, tally in self._buckets[shard].items():
            if tally.documents and low <= (start := bucket * BUCKET) < high:
                counts[start - start % width] += tally.documents
                totals[start - start % width] += tally.total
        return {start: Tally(counts[start], totals[start]) for start in counts}

    def update_range(self, shard: int, low: int, high: int, listed: Sequence[tuple[int, str]]) -> None:
        """The numbers and ids that a shard now has in a range. Those that differ from what was seen become pending."""
        run = self._database.execute
        held = set(
            run("select number, id from seen where shard = ? and number >= ? and number < ?", (shard, low, high))
        )
        new, gone = set(listed) - held, held.difference(listed)
        for _, key in new:
            gone.update(run("select number, id from seen where id = ? and shard = ?", (key, shard)))
        new = {(number, key) for key, number in {key: number for number, key in sorted(new)}.items()}
        with self._database:
            self._database.executemany("delete from seen where shard = ? and number = ?", [(shard, n) for n, _ in gone])
            self._database.executemany("insert into seen values (?, ?, ?)", [(shard, *row) for row in sorted(new)])
            self._database.executemany("insert or ignore into pending values (?)", [(key,) for _, key in new | gone])
        for sign, rows in ((-1, gone), (1, new)):
            for number, _ in rows:
                count, total = self._buckets[shard].get(number // BUCKET, Tally())
                self._buckets[shard][number // BUCKET] = Tally(count + sign, total + sign * number)
                if not count + sign:
                    del self._buckets[shard][number // BUCKET]

    def add_pending(self, ids: Iterable[str], journal_place: tuple[int, str] | None = None) -> None:
        with self._database:
            self._database.executemany("insert or ignore into pending values (?)", ((key,) for key in ids))
            if journal_place and journal_place != self.journal_place:
                self._database.execute("replace into place values (0, ?, ?, ?)", (self._copy, *journal_place))
                self.journal_place = journal_place

    def note_history(self, shard: int, history: str) -> bool:
        """A shard with another history numbers its documents anew. Returns whether this one is therefore forgotten."""
        run = self._database.execute
        known = run("select uuid from history where shard = ?", (shard,)).fetchone()
        if known == (history,):
            return False
        with self._database:
            run("replace into history values (?, ?)", (shard, history))
            if known:
                run("insert or ignore into pending select id from seen where shard = ?", (shard,))
                run("delete from seen where shard = ?", (shard,))
        if known:
            self._buckets.pop(shard, None)
        return bool(known)

    def sample(self, count: int) -> list[str]:
        """Up to `count` random ids."""
        sizes = {(shard, at): tally.documents for shard, own in self._buckets.items() for at, tally in own.items()}
        nth = "select id from seen where shard = ? and number >= ? order by number limit 1 offset ?"
        chosen = random.choices(list(sizes), list(sizes.values()), k=count) if sizes else []
        rows = (self._database.execute(nth, (n, at * BUCKET, random.randrange(sizes[n, at]))) for n, at in chosen)
        return sorted({key for row in rows for (key,) in row})

    def is_pending(self, key: str) -> bool:
        return self._database.execute("select 1 from pending where id = ?", (key,)).fetchone() is not None

    def count_pending(self) -> int:
        return int(self._database.execute("select count(*) from pending").fetchone()[0])

    def seq_no_of(self, key: str) -> int:
        """The document's sequence number, or -1 if the source has none with this id."""
        return max(
            (number for (number,) in self._database.execute("select number from seen where id = ?", (key,))), default=-1
        )

    def pending(self, after: str, most: int) -> list[str]:
        rows = self._database.execute("select id from pending where id > ? order by id limit ?", (after, most))
        return [key for (key,) in rows]

    def remove_pending(self, ids: Iterable[str]) -> None:
        with self._database:
            self._database.executemany("delete from pending where id = ?", ((key,) for key in ids))

    def close(self) -> None:
        self._stack.close()
