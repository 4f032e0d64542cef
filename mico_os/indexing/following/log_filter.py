"""Makes each log line of a follower and its tasks name their index, and keeps a warning from repeating without end."""

import logging
import re
import threading
import time

from cachetools import LRUCache

_FIRST_SILENCE_SECONDS = 600  # before the same warning is shown again. It doubles each time
_REMEMBERED_WARNINGS = 1000
_VARYING = re.compile(r"\b[\d,.a-f]*\d[\d,.a-f]*\b")  # counts, sizes and the ids of generations


class IndexLogFilter(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.of_thread, self.of_process = threading.local(), ""
        self._lock = threading.Lock()
        # For a warning: until when it is dropped, and for how long it will be after that.
        self._silences = LRUCache[tuple[str, str], tuple[float, float]](_REMEMBERED_WARNINGS)

    def filter(self, record: logging.LogRecord) -> bool:
        if not (index := getattr(self.of_thread, "index", self.of_process)) or hasattr(record, "index"):
            return True
        message = record.getMessage()
        if record.levelno >= logging.WARNING and self._is_repeat((index, _VARYING.sub("", message))):
            return False
        record.index, record.msg, record.args = index, f"{index}: {message}", None
        return True

    def _is_repeat(self, warning: tuple[str, str]) -> bool:
        with self._lock:
            until, silence = self._silences.get(warning, (-float("inf"), _FIRST_SILENCE_SECONDS))
            if time.monotonic() < until:
                return True
            self._silences[warning] = time.monotonic() + silence, 2 * silence
            return False


_FILTER = IndexLogFilter()


def log_as(index: str, *, whole_process: bool = False) -> None:
    """From now on, what this thread logs is about `index`."""
    _FILTER.of_thread.index = index
    if whole_process:
        _FILTER.of_process = index
    for handler in logging.getLogger("mico_os").handlers:
        handler.addFilter(_FILTER)
