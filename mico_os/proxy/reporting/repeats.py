"""Warnings that a lasting fault would otherwise write for every request."""

import contextlib
import logging

import cachetools

_counts = cachetools.LRUCache[str, int](maxsize=1000)  # far more than the distinct warnings that a proxy has


def warn(log: logging.Logger, template: str, *arguments: object) -> None:
    """Logs the same words only the 1st, 10th, 100th time and so on."""
    text = template % arguments
    count = _counts[text] = _counts.get(text, 0) + 1
    if str(count).rstrip("0") == "1":
        with contextlib.suppress(OSError):  # the log may be on a full disk
            log.warning("%s", text if count == 1 else f"{text} ({count:,} times so far)")


def log_internal_error(log: logging.Logger, outcome: str, error: Exception) -> None:
    """The error's message is left to the debug level, since it may quote a query."""
    warn(log, "%s after an internal %s", outcome, type(error).__name__)
    log.debug("the internal error", exc_info=error)
