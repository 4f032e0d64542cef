"""MongoDB's Extended JSON, in which `mongoexport` wraps ids, dates and numbers, as in {"$numberLong": "5"}."""

import contextlib
import datetime
import re
from typing import Any

from mico_os.records import Json

WRAPPER = re.compile(r'\{\s*"\$')
_EPOCH = datetime.datetime(1970, 1, 1)


def _date(value: str | int) -> str:
    return value if isinstance(value, str) else (_EPOCH + datetime.timedelta(milliseconds=value)).isoformat() + "Z"


_PLAIN: dict[str, Any] = {"$oid": str, "$uuid": str, "$date": _date, "$numberInt": int, "$numberLong": int}
_PLAIN |= {"$numberDouble": float, "$numberDecimal": float}


def unwrapped(value: Json) -> Any:
    """The plain value of a wrapper. Any other object, and a wrapper that makes no sense, stays as it is."""
    if len(value) == 1 and (key := next(iter(value))) in _PLAIN:
        with contextlib.suppress(ValueError, TypeError, OverflowError):
            return _PLAIN[key](value[key])
    return value
