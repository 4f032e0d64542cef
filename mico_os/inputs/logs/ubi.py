"""User Behavior Insights: query records and event records, joined by `query_id`."""

from collections.abc import Collection
from typing import Any

import orjson

from mico_os.inputs.field_names import UBI, UBI_HITS, UBI_OBJECT
from mico_os.inputs.logs.query_log import LinkCounter, as_query
from mico_os.inputs.logs.weights import default_weight
from mico_os.inputs.options import ReadOptions
from mico_os.inputs.values import as_id, lookup
from mico_os.records import Json


def is_ubi(keys: Collection[str], *, names_documents: bool) -> bool:
    is_likely = "query_id" in keys and ("user_query" in keys or "action_name" in keys) and not names_documents
    return is_likely or any(name in keys for name in UBI)


def _ids(value: Any) -> list[str]:
    if isinstance(value, str) and value.startswith("["):  # a list in a table's cell
        try:
            value = orjson.loads(value)
        except orjson.JSONDecodeError:
            value = [part.strip(" '\"") for part in value.strip("[]").split(",")]
    return [as_id(item) for item in (value if isinstance(value, list) else [value]) if item not in (None, "")]


def add_record(record: Json, options: ReadOptions, counter: LinkCounter) -> None:
    query = as_query(lookup(record, options.query_field or "user_query") or "")
    number = str(record.get("query_id") or "")
    if query and number:
        counter.add_topic(number, query, stands_alone=False)
    if action := str(record.get("action_name") or "").strip().lower():
        documents = lookup(record, options.doc_id_field or UBI_OBJECT)
    else:
        documents = next((record[name] for name in UBI_HITS if record.get(name)), None)
    relation = action or "impression"
    weight = options.action_weights.get(relation, default_weight(relation))
    doc_ids = _ids(documents) if weight else []
    for doc_id in doc_ids:
        if query or not number:
            counter.add_link(query, doc_id, [(relation, weight)])
        else:
            counter.add_numbered_link(number, doc_id, [(relation, weight)])
    if not doc_ids and action:
        counter.rows += 1
    elif not doc_ids:
        counter.add_query(query)
