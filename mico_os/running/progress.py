"""Reports how far a long stage has got, and the time left, through logging.

Now and then a report has the level INFO, for a log. Those between have the level DEBUG, for a terminal to redraw a line
with. Each record has the attribute `is_progress`. A stage that has made any report ends with an empty one.
"""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

log = logging.getLogger(__name__)

_QUIET_SECONDS = 1.0  # a shorter stage is not worth a line, and its pace is not known yet
_REDRAW_SECONDS, _LOG_SECONDS = 0.25, 10.0
_MARK = {"is_progress": True}
_Item = TypeVar("_Item")


def spelled_duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(round(seconds), 1)} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours} h {minutes} min" if hours else f"{minutes} min"


class Progress:
    """One stage of `total` steps. Without a `unit`, only the share that is done is shown."""

    def __init__(self, stage: str, total: int, unit: str = "") -> None:
        self._stage, self._total, self._unit = stage, total, unit
        self._done, self._began, self._reported = 0, time.monotonic(), False
        self._redraw_at, self._log_at = self._began + _QUIET_SECONDS, self._began + _LOG_SECONDS

    def advance(self, steps: int = 1) -> None:
        self._done += steps
        if (now := time.monotonic()) < self._redraw_at or not 0 < self._done < self._total:
            return
        level = logging.DEBUG
        if now >= self._log_at:
            level, self._log_at = logging.INFO, now + _LOG_SECONDS
        self._redraw_at, self._reported = now + _REDRAW_SECONDS, True
        share = f"{100 * self._done // self._total}%" + f" of {self._total:,} {self._unit}" * bool(self._unit)
        left = spelled_duration((now - self._began) * (self._total - self._done) / self._done)
        log.log(level, "%s: %s, about %s left", self._stage, share, left, extra=_MARK)

    def over(self, items: Iterable[_Item], steps: Callable[[_Item], int] = lambda _: 1) -> Iterator[_Item]:
        """The items, as the whole stage. Each counts once the caller has dealt with it."""
        with self:
            for item in items:
                yield item
                self.advance(steps(item))

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._reported:
            log.debug("", extra=_MARK)
