"""Work that yields searches and gets their responses, so that several pieces of it can share round trips."""

from collections.abc import Callable, Collection, Generator, Sequence
from typing import Any, Protocol, TypeVar

from mico_os.generations.protocol import Search, ShardsResponse
from mico_os.records import Json

T = TypeVar("T")
Sending = Generator[list[Search], Sequence[ShardsResponse], T]


class Send(Protocol):
    def __call__(
        self, options: Json, fewer: Collection[int] | None = None, edit: Callable[[Json], Json] | None = None
    ) -> Sending[Json]:
        """Send the query with these options to the request's shards, or to `fewer`. `edit` gets the finished body."""


def together(pieces: Sequence[Sending[T]]) -> Sending[list[T]]:
    """Runs them side by side: each round has the next searches of all that have not ended."""
    results: list[Any] = [None] * len(pieces)
    replies: dict[int, Any] = dict.fromkeys(range(len(pieces)))
    while True:
        asked = {}
        for at, reply in replies.items():
            try:
                asked[at] = pieces[at].send(reply)
            except StopIteration as finished:
                results[at] = finished.value
        if not asked:
            return results
        found = iter((yield [search for searches in asked.values() for search in searches]))
        replies = {at: [next(found) for _ in searches] for at, searches in asked.items()}
