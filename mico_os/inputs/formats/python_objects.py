"""Python's own values, which come one at a time, as batches of checked copies."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from itertools import chain, count
from typing import Any

from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Item, Origin, Records
from mico_os.inputs.formats.actions import from_hits_and_actions
from mico_os.inputs.limits import BATCH_CHARACTERS
from mico_os.inputs.values import json_copy


def copy_records(items: Iterable[Item], origin: Origin, bad: BadRows) -> Iterator[Records]:
    """Each value is copied at once, since a generator may refill it."""
    copies = bad.each(origin, items, lambda key, value: (key, json_copy(value)))
    for first in copies:
        taken, size = [], 0
        for number, key, (row, length) in chain([first], copies):
            taken.append((number, key, row))
            if (size := size + length) > BATCH_CHARACTERS:
                break
        batch = Records(origin, (), []).with_rows(taken)
        yield replace(batch, verbatim=True) if any(key is not None for _, key, _ in taken) else replace(batch, ids=None)


def _numbered(number: int, item: Any) -> Item:
    if isinstance(item, tuple) and len(item) == 2 and isinstance(item[1], Mapping):
        return number, item[0], item[1]
    return number, None, item._asdict() if isinstance(item, tuple) and hasattr(item, "_asdict") else item


def read_objects(items: Iterable[Any], name: str, bad: BadRows) -> Iterator[Records]:
    batches = copy_records(map(_numbered, count(1), items), Origin(name, "item"), bad)
    return (from_hits_and_actions(batch, bad) for batch in batches)
