"""How large a reader's first page was. A later page does not say: a paginator's last one asks only for what is left."""

from collections.abc import Sequence

from mico_os.search.totals import PAGER_SHARE

REMEMBERED_SIZES = 4  # for one query. An application may ask it for a dropdown, a result page and a count
_USUAL_SIZES = (10, 20, 25, 12, 15, 24, 30, 50, 100)


def remembered_size(recent: Sequence[int], offset: int, size: int) -> int | None:
    """Of the sizes of a query's `recent` first pages, newest first, the one that this page follows."""
    fitting = (each for each in recent if each == size or (each > size and offset % each == 0))
    return next(fitting, next((each for each in recent if each <= offset), None))


def likely_size(offset: int, size: int, total: int | None = None) -> int:
    """For a first page that another process answered. With the `total`, a shorter last page is recognised."""
    is_last = total is not None and total <= offset + size <= total / PAGER_SHARE
    if (offset % size == 0 and not is_last) or _looks_one_ahead(offset, size):
        return size
    sizes = (*_USUAL_SIZES, *range(size, min(offset, max(_USUAL_SIZES)) + 1))
    return next((each for each in sizes if each >= size and offset % each == 0), min(offset, size))


def hits_shown(first_size: int, offset: int, size: int) -> int:
    """How many of the first page's hits count as shown."""
    return first_size - 1 if first_size == size and _looks_one_ahead(offset, size) else min(first_size, offset)


def _looks_one_ahead(offset: int, size: int) -> bool:
    """Many applications ask for one hit more than they show, to learn whether there is a next page."""
    return size > 2 and offset % size != 0 and offset % (size - 1) == 0
