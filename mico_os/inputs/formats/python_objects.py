"""Python's own iterables as batches of records."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import count
from typing import Any

from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Origin, Records
from mico_os.inputs.formats.actions import from_hits_and_actions
from mico_os.inputs.formats.checked_records import copy_records


def _numbered(number: int, item: Any) -> tuple[int, Any, Any]:
    if isinstance(item, tuple):
        if len(item) == 2 and isinstance(item[1], Mapping):
            return number, item[0], item[1]
        if hasattr(item, "_asdict"):
            return number, None, item._asdict()
    return number, None, item


def read_objects(items: Iterable[Any], origin: Origin, bad: BadRows) -> Iterator[Records]:
    batches = copy_records(map(_numbered, count(1), items), origin, bad)
    return (taken for batch in batches if (taken := from_hits_and_actions(batch, bad)).rows)
