"""Takes records out of what engines and APIs wrap them in: bulk actions, search hits, an outer object."""

import logging
import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import UNREADABLE, Origin, Records
from mico_os.inputs.field_names import ID, TEXT, find, fold
from mico_os.inputs.formats.actions import action_in, from_bulk_lines, from_hits_and_actions, is_hit
from mico_os.inputs.messages import listed

logger = logging.getLogger(__name__)

# A list with one of these names holds an export's records. Under another, such as `variants`, it may be part of one.
_EXPORTED = ("products", "items", "docs", "documents", "records", "results", "data", "hits", "rows", "entries")


def unwrap(batches: Iterator[Records], keys: frozenset[str], bad: BadRows, *, expect_many: bool) -> Iterator[Records]:
    """`keys` are folded names that mark a record. With `expect_many`, a lone record may still be a wrapper."""
    batches = (batch for batch in batches if batch.rows)
    if (first := next(batches, None)) is None:
        return
    if any(map(action_in, first.rows[:3])):
        yield from from_bulk_lines(chain([first], batches), bad)
        return
    start = [first, *islice(batches, len(first.rows) == 1)]
    if len(start) == len(first.rows) == 1 and (inner := _wrapped(first.origin.name, first.rows[0], keys, expect_many)):
        start = [Records(Origin(first.origin.name, "item"), range(1, len(inner) + 1), inner)]
    for batch in chain(start, batches):
        if UNREADABLE in batch.rows:
            batch = replace(batch.with_rows(item for item in batch if item[2] is not UNREADABLE), ids=None)
        yield from_hits_and_actions(batch, bad)


def _is_record(row: Any, keys: frozenset[str]) -> bool:
    return is_hit(row) or any(fold(key) in keys and not isinstance(value, list) for key, value in row.items())


def _collections(path: str, value: Any) -> dict[str, Any]:
    """Each list of objects, and each object that holds objects by their ids, by its path."""
    if not value or not isinstance(value, dict):
        return {path: value} if value and isinstance(value, list) and isinstance(value[0], dict) else {}
    inner = {at: rows for key, each in value.items() for at, rows in _collections(f"{path}.{key}", each).items()}
    if not all(isinstance(row, dict) for row in value.values()):
        return inner
    are_records = all(re.search(r"\d", key) or (len(value) > 1 and find(ID + TEXT, value[key])) for key in value)
    return {path: value} if are_records or not inner else inner


def _wrapped(name: str, outer: Any, keys: frozenset[str], expect_many: bool) -> list[Any] | None:
    """The records inside a file's only value, if it is no record itself."""
    if not isinstance(outer, dict) or is_hit(outer):
        return None
    values = list(outer.values())
    if len(values) == 1 and isinstance(values[0], list):
        return values[0]
    if find(ID, outer) and all(isinstance(each, dict) and each.keys() == values[0].keys() for each in values):
        return [{name: column[row] for name, column in outer.items()} for row in values[0]]  # as pandas writes a table
    found = {path[1:]: rows for path, rows in _collections("", outer).items()}
    lists = [path for path, rows in found.items() if isinstance(rows, list)]
    marked = [path for path in lists if _is_record(found[path][0], keys)]
    usual = [path for path in marked or found if path.rpartition(".")[2] in _EXPORTED]
    is_record = _is_record(outer, keys) or ((expect_many or not marked) and any(key.endswith("_id") for key in outer))
    if not found or (is_record and not (expect_many and usual)):
        if expect_many and marked:
            logger.warning(f"{name} is read as one document; to read those in {listed(marked)}, save that list alone")
        return None
    path, *others = usual or marked or lists or found
    if others:
        raise InputError(f"{name} holds several lists of records: {listed([path, *others])}; save one of them alone")
    if is_record or len(marked) > 1:
        logger.warning("%s: read the records in %r, and left out the rest", name, path)
    if path in lists:
        return list(found[path])
    return [row if find(ID, row) else {"id": key} | row for key, row in found[path].items()]
