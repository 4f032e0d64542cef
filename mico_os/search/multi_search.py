"""Runs several searches side by side, so that each round of them is one request to the engine."""

from collections.abc import Callable, Generator, Sequence
from typing import Any, cast

from mico_os.engines.steps import Request, Steps, T
from mico_os.errors import MicoError
from mico_os.generations.manifest import Generation
from mico_os.generations.protocol import Search, Searchable, ShardsResponse
from mico_os.generations.schema import Schema
from mico_os.search.compile import LiveIndex

_Round = list[Search]


class _Deferring:
    """Stands in for the engine. It yields a search's requests for hits and counts, instead of sending them."""

    def __init__(self, engine: Searchable) -> None:
        self.name, self.scores_corpus_wide, self.analyze = engine.name, engine.scores_corpus_wide, engine.analyze

    def search(
        self, generation: Generation, schema: Schema, searches: Sequence[Search]
    ) -> Generator[_Round, list[ShardsResponse], list[ShardsResponse]]:
        return (yield list(searches))


def side_by_side(index: LiveIndex, searches: Sequence[Callable[[LiveIndex], Steps[T]]]) -> Steps[list[T]]:
    """The results in order. Requests to `_analyze` cannot be joined, and go one by one."""
    deferred = index._replace(engine=cast(Searchable, _Deferring(index.engine)))
    running: dict[int, Generator[Request | _Round, Any, T]] = {at: each(deferred) for at, each in enumerate(searches)}
    results: dict[int, T] = {}
    replies: dict[int, Any] = dict.fromkeys(running)
    while replies:
        rounds: dict[int, _Round] = {}
        for at, reply in replies.items():
            try:
                step = running[at].send(reply)
                while isinstance(step, Request):
                    try:
                        response = yield step
                    except MicoError as error:
                        step = running[at].throw(error)
                    else:
                        step = running[at].send(response)
                rounds[at] = step
            except StopIteration as finished:
                results[at] = finished.value
        if not (joined := [search for each in rounds.values() for search in each]):
            break
        found = iter((yield from index.engine.search(index.view.generation, index.view.bundle.schema, joined)))
        replies = {at: [next(found) for _ in each] for at, each in rounds.items()}
    return [results[at] for at in running]
