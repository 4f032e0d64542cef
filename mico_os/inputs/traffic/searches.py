"""What the readers of traffic hand on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import orjson

from mico_os.records import Json

BODIES, MULTI_SEARCH, RANK_EVAL = "search bodies", "_msearch", "_rank_eval"
SLOW_LOG, TOP_QUERIES, ACCESS_LOG = "slow log", "top queries", "access log"


class Search(NamedTuple):
    kind: str  # of the file that recorded it
    text: str  # what it is scored by; empty if it only filters
    json: bytes | None = None  # its body. An application's own URL has a text and no body
    indices: tuple[str, ...] = ()  # as the file names them, so also aliases and patterns
    routing: str | None = None
    shards: int | None = None  # how many it went to. A slow log shows routing only by this
    ratings: tuple[tuple[str, float], ...] = ()  # ids, with their grades

    @property
    def body(self) -> Json | None:
        """A fresh copy. Parsed bodies would take ten times the memory."""
        return None if self.json is None else orjson.loads(self.json)


class Traffic(NamedTuple):
    searches: Sequence[Search] = ()  # in order, each as often as it was made
    left_out: Mapping[str, int] = {}  # for each cause, the number of records

    @property
    def kinds(self) -> list[str]:
        return list(dict.fromkeys(search.kind for search in self.searches))

    @property
    def is_fair_sample(self) -> bool:
        """False if all that there is comes from records of the dearest searches."""
        return not self.searches or not {SLOW_LOG, TOP_QUERIES}.issuperset(self.kinds)
