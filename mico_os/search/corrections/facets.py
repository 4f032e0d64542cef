"""The top values of a `terms` facet. A value that is spread over topics can miss every shard's own top list."""

from collections.abc import Callable
from typing import Any

from mico_os.dsl.aggregations import AGGREGATIONS, TERMS_KINDS
from mico_os.records import Json, without
from mico_os.search.corrections.sending import Send, Sending

# Values asked of each shard. Most facets have fewer than the first number, so that one request does.
_ROOM, _ALL_VALUES = 1000, 50_000  # an engine's default limit for all buckets is 65,535


def with_room(holder: Json) -> Json:
    """Not for a facet with others inside it, since a shard works those out for every value that it returns."""
    return dict(_with_shard_size(holder, lambda aggregation: _ROOM * aggregation.keys().isdisjoint(AGGREGATIONS)))


def complete(send: Send, options: Json, response: Json) -> Sending[bool]:
    """Where a shard may have cut a value off, ask for all values. Returns whether the response now has whole counts."""
    if not _has_cut_values(response["aggregations"]):
        return True
    again = _with_shard_size(without(options, "rescore", "sort", "search_after", "collapse"), lambda _: _ALL_VALUES)
    response["aggregations"] = (yield from send(again | {"from": 0, "size": 0})).get("aggregations", {})
    return not _has_cut_values(response["aggregations"])


def _has_cut_values(result: Any) -> bool:
    if isinstance(result, dict):
        return bool(result.get("doc_count_error_upper_bound")) or any(map(_has_cut_values, result.values()))
    return isinstance(result, list) and any(map(_has_cut_values, result))


def _with_shard_size(holder: Any, size_for: Callable[[Json], int]) -> Any:
    """What is malformed is left as it is, for the engine to refuse."""
    if not isinstance(holder, dict):
        return holder
    wider = dict(holder)
    for kind in TERMS_KINDS:
        if isinstance(spec := holder.get(kind), dict):
            given = [spec.get(key, 1) for key in ("size", "shard_size")]
            if all(str(each).isdecimal() and 0 < 2 * int(each) < size_for(holder) for each in given):
                wider[kind] = spec | {"shard_size": size_for(holder)}
    for key in AGGREGATIONS:
        if isinstance(holder.get(key), dict):
            wider[key] = {name: _with_shard_size(each, size_for) for name, each in holder[key].items()}
    return wider
