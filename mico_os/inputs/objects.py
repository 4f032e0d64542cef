"""Python's own iterables as batches of records."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Origin, Records
from mico_os.inputs.envelopes import from_hits
from mico_os.inputs.limits import BATCH_CHARACTERS
from mico_os.inputs.values import portable


def read_objects(items: Iterable[Any], origin: Origin, bad: BadRows) -> Iterator[Records]:
    """Each item is copied as it comes, since a generator may fill the same dictionary again."""
    numbers: list[int] = []
    rows: list[Any] = []
    ids: list[Any] = []
    size = 0
    for number, item in enumerate(items, 1):
        key = None
        if isinstance(item, tuple):
            if len(item) == 2 and isinstance(item[1], Mapping):
                key, item = item
            elif hasattr(item, "_asdict"):
                item = item._asdict()
        try:
            row, length = portable(item)
        except InputError as error:
            bad.add(origin, number, str(error), item)
            continue
        numbers.append(number)
        rows.append(row)
        ids.append(key)
        size += length
        if size > BATCH_CHARACTERS:
            yield _batch(origin, numbers, rows, ids)
            numbers, rows, ids, size = [], [], [], 0
    if rows:
        yield _batch(origin, numbers, rows, ids)


def _batch(origin: Origin, numbers: list[int], rows: list[Any], ids: list[Any]) -> Records:
    if any(key is not None for key in ids):
        return Records(origin, numbers, rows, ids, verbatim=True)
    return from_hits(Records(origin, numbers, rows))
