"""What a row weighs: its count, its grade and its action."""

import functools
import re
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs.cells import kind_of, parse_number
from mico_os.inputs.messages import shown

_WORDS = {"true": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "no": 0.0, "n": 0.0, "relevant": 1.0, "not relevant": 0.0}
# The labels of the ESCI and WANDS product search sets, and the usual words of a scale.
GRADES = _WORDS | {"exact": 3.0, "substitute": 2.0, "partial": 1.0, "complement": 1.0, "irrelevant": 0.0}
GRADES |= {"e": 3.0, "s": 2.0, "c": 1.0, "i": 0.0, "excellent": 3.0, "good": 2.0, "fair": 1.0, "bad": 0.0}
_LARGEST = 1e15  # the highest count or grade that a row may have

_IMPRESSION = "impression|hover|view_item_list"
# Any action name is legal, so the default weight goes by the first of these that the name holds.
_DEFAULT_WEIGHTS = (
    ("remove|declin|reject|dislike|cancel|filter|sort|exit|redirect|global|search$|search_results", 0.0),
    ("purchase|buy|order|checkout|conversion", 5.0),
    ("cart|basket", 3.0),
    (_IMPRESSION, 0.1),
)


@functools.lru_cache(maxsize=1024)
def default_weight(action: str) -> float:
    return next((weight for pattern, weight in _DEFAULT_WEIGHTS if re.search(pattern, action)), 1.0)


@functools.lru_cache(maxsize=1024)
def is_impression(action: str) -> bool:
    return re.search(_IMPRESSION, action) is not None


def amount(value: Any, what: str, absent: float, mark: str | None, *, grouped: bool) -> float:
    """`what` is "count" or "grade", and `mark` the decimal mark if the user gave one."""
    if value is None or value == "":
        return absent
    if isinstance(number := value, str):
        if value.isdecimal() and len(value) < 16:
            return float(value)
        cell = value.strip() or "0"
        # In 1,234 a count has thousands and a grade has decimals. With `grouped`, a count has thousands in 1.234 too.
        comma = kind_of(cell) in (",", ",?" if what == "grade" else ".?" if grouped else ",")
        number = (GRADES if what == "grade" else _WORDS).get(cell.lower(), parse_number(cell, mark or ".,"[comma]))
    if not isinstance(number, int | float):
        raise InputError(f"the {what} {shown(value)} is not a number; check --{what}-field and --decimal-mark")
    if number > _LARGEST or (number < 0 and what == "count"):
        raise InputError(f"the {what} {shown(value)} is not between 0 and {_LARGEST:g}")
    return max(float(number), 0.0)
