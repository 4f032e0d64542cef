"""Keeps a warning about a lasting fault from being logged without end."""

import threading
import time
from collections.abc import Hashable

from cachetools import LRUCache

_FIRST_SILENCE_SECONDS = 600  # before the same warning is shown again. It doubles each time
_REMEMBERED_WARNINGS = 1000


class Repeats:
    """Safe across threads."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        # For a warning: until when it is dropped, and for how long it will be after that.
        self._silences = LRUCache[Hashable, tuple[float, float]](_REMEMBERED_WARNINGS)

    def is_repeat(self, warning: Hashable) -> bool:
        with self._lock:
            until, silence = self._silences.get(warning, (-float("inf"), _FIRST_SILENCE_SECONDS))
            if time.monotonic() < until:
                return True
            self._silences[warning] = time.monotonic() + silence, 2 * silence
            return False
