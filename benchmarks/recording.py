"""Records what searches send, to send it again back to back, as a busy node gets it.

A node that has rested works more slowly, so a client's own pauses count against its side of a measurement.
"""

from collections.abc import Callable
from typing import Any

from opensearchpy import Urllib3HttpConnection

from mico_os.evaluation.replay.truth import Found
from mico_os.records import Json

_SEND = Urllib3HttpConnection.perform_request


class Recording:
    """Of one side, from one thread."""

    def __init__(self, search: Callable[[Json], Found]) -> None:
        self._search, self._by_body = search, dict[int, tuple[Found, list[Any]]]()

    def record(self, body: Json) -> Found:
        requests = []

        def send(*arguments: Any, **options: Any) -> Any:
            requests.append((arguments, options))
            return _SEND(*arguments, **options)

        Urllib3HttpConnection.perform_request = send  # `mock.patch` would take a tenth of a search's time
        try:
            self._by_body[id(body)] = self._search(body), requests
        finally:
            Urllib3HttpConnection.perform_request = _SEND
        return self._by_body[id(body)][0]

    def replay(self, body: Json) -> Found:
        found, requests = self._by_body[id(body)]
        for arguments, options in requests:
            _SEND(*arguments, **options)
        return found
