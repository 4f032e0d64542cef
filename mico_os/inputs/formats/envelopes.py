"""Takes records out of what engines and APIs wrap them in: bulk actions, search hits, an outer object."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import UNREADABLE, Origin, Records
from mico_os.inputs.field_names import fold
from mico_os.inputs.formats.actions import action_in, from_bulk_lines, from_hits_and_actions, is_hit


def unwrap(batches: Iterator[Records], keys: frozenset[str], bad: BadRows) -> Iterator[Records]:
    """`keys` are folded names that mark an object as a record, not a wrapper."""
    batches = (batch for batch in batches if batch.rows)
    if (first := next(batches, None)) is None:
        return
    if any(map(action_in, first.rows[:3])):
        yield from from_bulk_lines(chain([first], batches), bad)
        return
    if len(first.rows) == 1 and (inner := _wrapped(first.rows[0], keys)) is not None:
        second = next(batches, None)
        if second is None:
            first = Records(Origin(first.origin.name, "item"), range(1, len(inner) + 1), inner)
        else:
            batches = (batch for batch in chain([second], batches))
    for batch in chain([first], batches):
        if UNREADABLE in batch.rows:
            kept = [at for at, row in enumerate(batch.rows) if row is not UNREADABLE]
            batch.numbers, batch.rows = [batch.numbers[at] for at in kept], [batch.rows[at] for at in kept]
        if (batch := from_hits_and_actions(batch, bad)).rows:
            yield batch


def _wrapped(row: Any, keys: frozenset[str]) -> list[Any] | None:
    if not isinstance(row, dict) or is_hit(row):
        return None
    if isinstance(row.get("hits"), dict):
        row = row["hits"]
    if any((fold(key) in keys or key.endswith("_id")) and not isinstance(row[key], list) for key in row):
        return None
    lists = [value for value in row.values() if isinstance(value, list) and value]
    lists = lists if len(row) == 1 else [value for value in lists if isinstance(value[0], dict)]
    return lists[0] if len(lists) == 1 else None
