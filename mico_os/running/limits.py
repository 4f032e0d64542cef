"""How much of the machine a build may use. Neither limit changes what it makes."""

import os

from mico_os.errors import UsageError

# One process reads the documents and feeds the others, and cannot keep more than about this many busy.
_MAX_CORES = 16
_SPILL_MEGABYTES = 256


def _whole_number(variable: str) -> int | None:
    if not (text := os.environ.get(variable, "").strip()):
        return None
    if not text.isdecimal() or not int(text):
        raise UsageError(f"{variable} must be a whole number, 1 or more, not {text!r}")
    return int(text)


def cores() -> int:
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return _whole_number("MICO_OS_CORES") or min(allowed, _MAX_CORES)


def spill_budget() -> int:
    """The bytes of term statistics that a build holds in memory. The rest goes to temporary files."""
    return (_whole_number("MICO_OS_SPILL_MB") or _SPILL_MEGABYTES) << 20
