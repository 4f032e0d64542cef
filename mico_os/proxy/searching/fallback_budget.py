"""Keeps a cluster in trouble from getting every search twice: once on the shards, and again on the source.

A search whose shards fail always falls back to the source, since the caller must get what the source would answer.
That spends a token. Without tokens the shards are not tried, so each search is sent once, to the source. Searches earn
tokens back, which holds the repeats to about a tenth of all, as Envoy's retry budgets and gRPC's throttling do.
"""

import contextlib
import time
from collections.abc import Callable, Iterator

from mico_os.proxy.searching.declined import Declined

_MAX_TOKENS = 5  # so that a stray failure stops nothing
_MAX_DEBT = 10  # searches in flight can all fail at once, and that must not keep the shards idle for long
_TOKENS_PER_SEARCH = 0.1
_TOKENS_PER_SECOND = 0.2  # so that the shards are tried again where searches are rare
# Passing a search on costs a worker far less than routing it, so under a burst the source takes the rest.
_MAX_IN_FLIGHT = 128


class FallbackBudget:
    """For one index in one worker."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._earned_at = clock, clock()
        self._tokens: float = _MAX_TOKENS
        self._in_flight = 0

    @contextlib.contextmanager
    def attempt(self) -> Iterator[None]:
        """Around a search of the shards. Raises Declined where there is no room for it, or for its failure."""
        if self._in_flight >= _MAX_IN_FLIGHT:
            raise Declined("busy")
        now = self._clock()
        earned = _TOKENS_PER_SEARCH + _TOKENS_PER_SECOND * (now - self._earned_at)
        self._tokens, self._earned_at = min(self._tokens + earned, _MAX_TOKENS), now
        # After a recent failure, each search in flight must be covered by a token.
        if self._tokens < min(self._in_flight + 1, _MAX_TOKENS):
            raise Declined("backing off")
        self._in_flight += 1
        try:
            yield
        except Declined as declined:
            if declined.reason == "shard failure":
                self._tokens = max(self._tokens - 1, -_MAX_DEBT)
            raise
        finally:
            self._in_flight -= 1
