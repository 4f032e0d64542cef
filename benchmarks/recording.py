"""Records what searches send, to send it again back to back, as a busy node gets it.

A node that has rested works more slowly, so a client's own pauses count against its side of a measurement.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any
from unittest import mock

from opensearchpy import Urllib3HttpConnection

from mico_os.evaluation.replay.truth import Found
from mico_os.records import Json

Search = Callable[[Json], Found]
_SEND = Urllib3HttpConnection.perform_request


@contextlib.contextmanager
def recording(sides: Mapping[str, Search]) -> Iterator[tuple[dict[str, Search], dict[str, Search]]]:
    """Gives the sides as they record, from one thread, and as they replay the same bodies."""
    sent, searches = list[Any](), dict[tuple[str, int], tuple[Found, slice]]()

    def send(*arguments: Any, **options: Any) -> Any:
        sent.append((arguments, options))
        return _SEND(*arguments, **options)

    def recorder(side: str) -> Search:
        def record(body: Json) -> Found:
            start, found = len(sent), sides[side](body)
            searches[side, id(body)] = found, slice(start, len(sent))
            return found

        return record

    def player(side: str) -> Search:
        def replay(body: Json) -> Found:
            found, own = searches[side, id(body)]
            for arguments, options in sent[own]:
                _SEND(*arguments, **options)
            return found

        return replay

    with mock.patch.object(Urllib3HttpConnection, "perform_request", send):
        yield {side: recorder(side) for side in sides}, {side: player(side) for side in sides}
