"""Bulk actions, as the lines of a `_bulk` file or as the dictionaries that bulk helpers take.

Each becomes an id and a row. Where it does more than put that row in place, the row says what, under the key `ACTION`.
"""

from collections.abc import Iterator
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Origin, Records
from mico_os.inputs.formats.json_rows import UNREADABLE
from mico_os.inputs.messages import shown
from mico_os.records import Json

ACTION = "\0action"  # no field can have this name

_KINDS = {"index": "replace", "create": "create", "update": "merge", "delete": "delete"}
_LINE_KEYS = {"routing", "pipeline", "version", "version_type", "require_alias", "retry_on_conflict"}
_CONDITIONS = ("if_seq_no", "if_primary_term", "_if_seq_no", "_if_primary_term")
# Beside `_op_type`, a bulk helper takes these as orders, which a write of ours could only ignore.
_NOT_FOLLOWED = (*_CONDITIONS, "version", "_version", "version_type", "_version_type", "pipeline", "_parent", "parent")
_HELPER_KEYS = ("_op_type", "_id", "_index", "_type", "_routing", "routing", "_retry_on_conflict", "retry_on_conflict")


def _row(operation: Any, body: Any, routing: Any) -> Any:
    if not isinstance(operation, str) or operation not in _KINDS:
        raise InputError(f"{shown(operation)} is no bulk action")
    action: Json = {"kind": _KINDS[operation]} | ({} if routing is None else {"routing": str(routing)})
    if operation == "delete":
        return {ACTION: action}
    if not isinstance(body, dict):
        return body
    if operation == "update":
        if "script" in body or not isinstance(body.get("doc"), dict) or not isinstance(body.get("upsert", {}), dict):
            raise InputError("a bulk update needs a `doc` with the fields to change; scripts are not run")
        action["fallback"] = body["doc"] if body.get("doc_as_upsert") else body.get("upsert")
        body = body["doc"]
    return body | {ACTION: action}


def is_more_than_a_document(row: Any) -> bool:
    return type(row) is dict and ACTION in row and row[ACTION].get("kind", "replace") != "replace"


def is_hit(row: Any) -> bool:
    return isinstance(row, dict) and isinstance(row.get("_source"), dict)


def from_hits_and_actions(batch: Records, bad: BadRows) -> Records:
    """Search hits, as scroll helpers and dump tools write them, become their documents. So do helpers' actions."""
    marked = [
        type(row) is dict and ("_source" in row or "_op_type" in row or "doc_as_upsert" in row) for row in batch.rows
    ]
    if not any(marked):
        return batch
    numbers, ids, rows = [], [], []
    for at, (number, row) in enumerate(zip(batch.numbers, batch.rows, strict=True)):
        key = batch.ids[at] if batch.ids else None
        try:
            if key is None and marked[at]:
                key, row = _unpacked(row)
        except InputError as error:
            bad.add(batch.origin, number, str(error), row)
            continue
        numbers.append(number)
        ids.append(key)
        rows.append(row)
    return Records(batch.origin, numbers, rows, ids, batch.verbatim)


def _unpacked(row: Json) -> tuple[Any, Any]:
    if "_op_type" not in row and "doc_as_upsert" not in row:
        if not is_hit(row):
            return None, row
        routing = {} if row.get("_routing") is None else {ACTION: {"routing": str(row["_routing"])}}
        return row.get("_id"), row["_source"] | routing
    if unfollowed := [key for key in _NOT_FOLLOWED if key in row]:
        raise InputError(f"a bulk action with {shown(unfollowed[0])} cannot be carried out; leave that key out")
    operation = row.get("_op_type", "update")
    body = row["_source"] if is_hit(row) else {key: value for key, value in row.items() if key not in _HELPER_KEYS}
    key = row.get("_id", row.get("id") if operation in ("update", "delete") else None)
    return key, _row(operation, body, row.get("_routing", row.get("routing")))


def action_in(line: Any) -> str | None:
    """The name of the action, if this is an action's line in a `_bulk` file."""
    if isinstance(line, dict) and len(line) == 1:
        [(name, details)] = line.items()
        if name in _KINDS and isinstance(details, dict):
            known = all(key.startswith("_") or key in _LINE_KEYS or key in _CONDITIONS for key in details)
            return str(name) if known else None
    return None


class BulkLines:
    """Pairs each action line of a `_bulk` file with the document below it."""

    def __init__(self, bad: BadRows) -> None:
        self._bad = bad
        self._waiting: tuple[int, Any] | None = None

    def read(self, batches: Iterator[Records]) -> Iterator[Records]:
        for batch in batches:
            origin = batch.origin
            pairs = [self._take(origin, number, row) for number, row in zip(batch.numbers, batch.rows, strict=True)]
            if documents := [pair for pair in pairs if pair]:
                numbers, ids, rows = map(list, zip(*documents, strict=True))
                yield Records(origin, numbers, rows, ids)
        self._drop_waiting(origin)

    def _drop_waiting(self, origin: Origin) -> None:
        if self._waiting:
            self._bad.add(origin, self._waiting[0], "no document follows the bulk action", self._waiting[1])
        self._waiting = None

    def _take(self, origin: Origin, number: int, row: Any) -> tuple[int, Any, Any] | None:
        if operation := action_in(row):
            self._drop_waiting(origin)
            self._waiting = number, row
            if operation != "delete":
                return None
        waiting, self._waiting = self._waiting, None
        if row is UNREADABLE:
            return None
        try:
            if waiting is None:
                raise InputError("no bulk action precedes the document")
            [(operation, details)] = waiting[1].items()
            if not details.keys().isdisjoint(_CONDITIONS):
                raise InputError("a bulk action with a condition on `_seq_no` cannot be carried out")
            return number, details.get("_id"), _row(operation, row, details.get("routing", details.get("_routing")))
        except InputError as error:
            self._bad.add(origin, number, str(error), row)
            return None


def whole_documents(batch: Records, bad: BadRows) -> Records:
    """For a reader that carries out no action: those that hold a whole document stand for it, and the rest are bad."""
    if batch.ids is None:
        return batch
    kept = []
    for at, row in enumerate(batch.rows):
        action = row.pop(ACTION, {}) if isinstance(row, dict) else {}
        if action.get("kind") == "delete":
            reason = "a bulk delete holds no document; give it to `mico-os upsert`, or use `mico-os delete`"
        elif action.get("kind") == "merge" and action["fallback"] != row:
            reason = "a bulk update without doc_as_upsert holds only part of a document; give it to `mico-os update`"
        else:
            kept.append(at)
            continue
        bad.add(batch.origin, batch.numbers[at], reason, {"_id": batch.ids[at], **row})
    rows, ids = [batch.rows[at] for at in kept], [batch.ids[at] for at in kept]
    return Records(batch.origin, [batch.numbers[at] for at in kept], rows, ids, batch.verbatim)
