"""Makes each log line of a follower and its tasks name their index, and keeps a warning from repeating without end."""

import logging
import re
import threading

from mico_os.running.repeats import Repeats

_VARYING = re.compile(r"\b[\d,.a-f]*\d[\d,.a-f]*\b")  # counts, sizes and the ids of generations


class IndexLogFilter(logging.Filter):
    def __init__(self) -> None:
        super().__init__()
        self.of_thread, self.of_process = threading.local(), ""
        self._repeats = Repeats()

    def filter(self, record: logging.LogRecord) -> bool:
        if not (index := getattr(self.of_thread, "index", self.of_process)) or hasattr(record, "index"):
            return True
        message = record.getMessage()
        if record.levelno >= logging.WARNING and self._repeats.is_repeat((index, _VARYING.sub("", message))):
            return False
        record.index, record.msg, record.args = index, f"{index}: {message}", None
        return True


_FILTER = IndexLogFilter()


def log_as(index: str, *, whole_process: bool = False) -> None:
    """From now on, what this thread logs is about `index`."""
    _FILTER.of_thread.index = index
    if whole_process:
        _FILTER.of_process = index
    for handler in logging.getLogger("mico_os").handlers:
        handler.addFilter(_FILTER)
