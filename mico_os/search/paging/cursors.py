"""Cursors for `search_after` that say where they stand towards their first page.

A score has 32 bits, and so nine significant digits. In a hit's `sort` values, six more digits follow them. An engine
rounds those away, but they tell whoever gets the cursor back how many hits the first page had shown by then.
"""

import struct
from collections.abc import Sequence
from typing import Any, NamedTuple

from mico_os.dsl.facts import SortKey
from mico_os.records import Json

_FIRST_TAG, _TAGS = 700_000, 20_002  # two for each size of a page
_ZERO = "1.00000000e-60"  # it has digits to carry a tag, and 32 bits round it to 0


class Mark(NamedTuple):
    shown: int  # hits of the first page that the reader has had
    on_first_page: bool  # the cursor is the last of those


def score_position(keys: Sequence[SortKey]) -> int | None:
    """Where the score stands among a hit's sort values. A sort by the score alone gives none."""
    names = [key.name for key in keys]
    return names.index("_score") if "_score" in names else None


def mark_first_page(hits: Sequence[Json], at: int | None) -> None:
    for shown, hit in enumerate(hits if at is not None else (), 1):
        _mark(hit, at or 0, Mark(shown, True))


def mark_later_page(hits: Sequence[Json], at: int | None, shown: int) -> None:
    for hit in hits if at is not None else ():
        _mark(hit, at or 0, Mark(shown, False))


def _mark(hit: Json, at: int, mark: Mark) -> None:
    if "sort" in hit and isinstance(score := hit["sort"][at], int | float):
        digits, exponent = (f"{_in_32_bits(score):.8e}" if score else _ZERO).split("e")
        hit["sort"][at] = float(f"{digits}{_FIRST_TAG + 2 * mark.shown + mark.on_first_page}e{exponent}")


def read_mark(cursor: Any, at: int | None) -> Mark | None:
    """None for a cursor that is not ours. It then means what it means to an ordinary index."""
    try:
        score = float(cursor[at])
        spelled = f"{score:.14e}"
        tag = int(spelled.partition("e")[0][-6:]) - _FIRST_TAG
        is_ours = 2 <= tag < _TAGS and float(spelled) == score != _in_32_bits(score)
    except (IndexError, KeyError, OverflowError, TypeError, ValueError):
        return None
    return Mark(tag // 2, bool(tag % 2)) if is_ours else None


def unmarked(cursor: Sequence[Any], at: int) -> list[Any]:
    return [*cursor[:at], _in_32_bits(float(cursor[at])), *cursor[at + 1 :]]


def _in_32_bits(score: float) -> float:
    return float(struct.unpack("f", struct.pack("f", score))[0])
