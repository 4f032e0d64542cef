"""Warnings that a lasting fault would otherwise write for every request."""

import contextlib
import logging

from mico_os.running.repeats import Repeats

_REPEATS = Repeats()


def warn(log: logging.Logger, template: str, *arguments: object) -> None:
    """Logs the same words ever more rarely."""
    if not _REPEATS.is_repeat(text := template % arguments):
        with contextlib.suppress(OSError):  # the log may be on a full disk
            log.warning("%s", text)


def log_internal_error(log: logging.Logger, outcome: str, error: Exception) -> None:
    """The error's message is left to the debug level, since it may quote a query."""
    warn(log, "%s after an internal %s", outcome, type(error).__name__)
    log.debug("the internal error", exc_info=error)
