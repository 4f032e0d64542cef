"""Bulk actions, as the lines of a `_bulk` file or as the dictionaries that bulk helpers take.

Each becomes an id and a row. Where it does more than put that row in place, the row says what, under the key `ACTION`.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import UNREADABLE, Item, Records
from mico_os.inputs.messages import shown
from mico_os.records import Json

ACTION = "\0action"  # no field can have this name

_KINDS = {"index": "replace", "create": "create", "update": "merge", "delete": "delete"}
_CONDITIONS = ("if_seq_no", "if_primary_term", "_if_seq_no", "_if_primary_term")
_LINE_KEYS = {"routing", "pipeline", "version", "version_type", "require_alias", "retry_on_conflict", *_CONDITIONS}
# Beside `_op_type`, a bulk helper takes these as orders, which a write of ours could only ignore.
_NOT_FOLLOWED = (*_CONDITIONS, "version", "_version", "version_type", "_version_type", "pipeline", "_parent", "parent")
_HELPER_KEYS = ("_op_type", "_id", "_index", "_type", "_routing", "routing", "_retry_on_conflict", "retry_on_conflict")
_NO_DOCUMENT = "no document follows the bulk action"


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
    return bad.keep_good(batch, _unpacked) if any(map(_is_packed, batch.rows)) else batch


def _is_packed(row: Any) -> bool:
    return type(row) is dict and ("_op_type" in row or "doc_as_upsert" in row or ("_source" in row and is_hit(row)))


def _unpacked(key: Any, row: Any) -> tuple[Any, Any]:
    if key is not None or not _is_packed(row):
        return key, row
    if "_op_type" not in row and "doc_as_upsert" not in row:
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
    name = next(iter(line)) if isinstance(line, dict) and len(line) == 1 else ""
    if name not in _KINDS or not isinstance(line[name], dict):
        return None
    return name if all(key.startswith("_") or key in _LINE_KEYS for key in line[name]) else None


def from_bulk_lines(batches: Iterable[Records], bad: BadRows) -> Iterator[Records]:
    """Pairs each action line of a `_bulk` file with the document below it."""
    waiting: tuple[int, Any] | None = None

    def paired(_: None, row: Any) -> tuple[Any, Any]:
        if waiting is None:
            raise InputError("no bulk action precedes the document")
        [(operation, details)] = waiting[1].items()
        if not details.keys().isdisjoint(_CONDITIONS):
            raise InputError("a bulk action with a condition on `_seq_no` cannot be carried out")
        return details.get("_id"), _row(operation, row, details.get("routing", details.get("_routing")))

    for batch in batches:
        documents: list[Item] = []
        for number, _, row in batch:
            if operation := action_in(row):
                if waiting:
                    bad.add(batch.origin, waiting[0], _NO_DOCUMENT, waiting[1])
                waiting = number, row
            if operation in (None, "delete"):
                documents += bad.each(batch.origin, [] if row is UNREADABLE else [(number, None, row)], paired)
                waiting = None
        yield batch.with_rows(documents)
    if waiting:
        bad.add(batch.origin, waiting[0], _NO_DOCUMENT, waiting[1])


def whole_documents(batch: Records, bad: BadRows) -> Records:
    """For a reader that carries out no action: those that hold a whole document stand for it, and the rest are bad."""
    return batch if batch.ids is None else bad.keep_good(batch, _whole)


def _whole(key: Any, row: Any) -> tuple[Any, Any]:
    action = row.pop(ACTION, {}) if isinstance(row, dict) else {}
    if action.get("kind") == "delete":
        raise InputError("a bulk delete holds no document; give it to `mico-os upsert`, or use `mico-os delete`")
    if action.get("kind") == "merge" and action["fallback"] != row:
        raise InputError("a bulk update without doc_as_upsert is only part of a document; give it to `mico-os update`")
    return key, row
