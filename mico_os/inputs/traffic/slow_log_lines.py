"""Makes one search of the lines that it left in slow logs: one for each shard and phase, and one for the request.

The lines share no id. So they belong together if they have the same body, are close in time, and come from different
shards or phases. A search that is made again shows in a shard that logs the same phase again.
"""

import re
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from typing import NamedTuple

from mico_os.inputs.traffic.searches import Search

_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d{1,6})?")
_TOOK = re.compile(r'\btook_millis[\[="]+(\d{1,12})')
_SHARD = re.compile(r'\[([^\[\]\s]+)\] ?\[(\d{1,9})\](?=\s*took|[\]"])')
_FETCH = re.compile(r"(slowlog|\bs)\.fetch\b")
# What a shard may rewrite by the values that it holds: a range that covers all of them, or none.
_REWRITABLE = re.compile(rb'\{"(?:range|exists|match_all|match_none)":\{(?:[^{}]|\{[^{}]*\})*+\}\}')
_BOUND = re.compile(rb'"[gl]te?":')
_MAX_GAP_SECONDS = 5  # between the shards of one search, for their queues and their nodes' clocks
_MAX_AT_ONCE = 64  # searches with one body that are under way together


class Sighting(NamedTuple):
    start: float  # in seconds; 0 if the line has no time
    end: float
    shard: tuple[str, int] | None  # the index and the number. None in the line for the whole request
    is_fetch: bool
    file: str = ""


def sighting_in(facts: str) -> Sighting:
    took, shard = _TOOK.search(facts), _SHARD.search(facts)
    try:
        # A wrapper's time stands before the engine's own.
        end = datetime.fromisoformat(_TIME.findall(facts)[-1]).replace(tzinfo=UTC).timestamp()
    except (IndexError, ValueError):
        end = 0.0
    start = end - int(took[1]) / 1000 if took else end
    return Sighting(start, end, (shard[1], int(shard[2])) if shard else None, _FETCH.search(facts) is not None)


class _Lines:
    """Those of one search."""

    def __init__(self, place: int, search: Search, ranges: frozenset[bytes]) -> None:
        self.place, self.search, self._ranges = place, search, ranges
        self._seen: set[tuple[tuple[str, int] | None, bool]] = set()
        self._shards: set[tuple[str, int]] = set()
        self.end = 0.0

    def may_take(self, seen: Sighting, ranges: frozenset[bytes]) -> bool:
        is_full = len(self._shards) == self.search.shards and seen.shard and seen.shard not in self._shards
        is_alike = ranges <= self._ranges or ranges >= self._ranges
        return is_alike and not is_full and (seen.shard, seen.is_fetch) not in self._seen

    def add(self, place: int, search: Search, seen: Sighting, ranges: frozenset[bytes]) -> None:
        if seen.shard is None:  # the request's own line has the body as it was sent
            indices, shards = search.indices or self.search.indices, search.shards or self.search.shards
            self.search = search._replace(indices=indices, shards=shards)
        elif (None, False) not in self._seen or not self.search.indices:
            least_rewritten = search if ranges > self._ranges else self.search
            self.search = least_rewritten._replace(indices=tuple(dict.fromkeys(self.search.indices + search.indices)))
        self.place, self.end, self._ranges = min(self.place, place), max(self.end, seen.end), self._ranges | ranges
        self._seen.add((seen.shard, seen.is_fetch))
        self._shards.update([seen.shard] if seen.shard else [])


def distinct_searches(lines: Iterable[tuple[int, Search, Sighting]]) -> Iterator[tuple[int, Search]]:
    """Each line comes with its place among all records, and each search gets that of its first line."""
    by_body = defaultdict(list)
    for line in lines:
        by_body[hash(_REWRITABLE.sub(b"", line[1].json or b""))].append(line)
    for alike in by_body.values():
        under_way: deque[_Lines] = deque()
        first_files: dict[tuple[object, ...], str] = {}
        # By time, since each node has a file of its own.
        for place, search, seen in sorted(alike, key=lambda line: line[2].end):
            if seen.end and first_files.setdefault((search.json, seen._replace(file="")), seen.file) != seen.file:
                continue  # a node writes each line twice, as text and as JSON
            if len(under_way) > _MAX_AT_ONCE:
                done = under_way.popleft()
                yield done.place, done.search
            ranges = frozenset(filter(_BOUND.search, _REWRITABLE.findall(search.json or b"")))
            recent = (each for each in under_way if seen.start - each.end <= _MAX_GAP_SECONDS)
            if (own := next((each for each in recent if each.may_take(seen, ranges)), None)) is None:
                under_way.append(own := _Lines(place, search, ranges))
            own.add(place, search, seen, ranges)
        yield from ((each.place, each.search) for each in under_way)
