"""Orders hits as one index would: those of a search that was sent in parts, and those whose scores tie."""

import functools
import ipaddress
import math
from collections.abc import Callable, Sequence
from typing import Any

import orjson

from mico_os.dsl.facts import BY_SCORE
from mico_os.records import Json
from mico_os.search.compile import Compiled
from mico_os.search.corrections.sending import Send, Sending
from mico_os.search.query import MAX_WINDOW

# Scores that are equal in one index come from different boosts here, and so differ in their last two or three bits.
_SAME_SCORE = 1.5e-6
_SPARE_HITS = (10, 200, 2000)  # fetched past the page, in turn, until the last tie ends
_ORDERED_AS_SHOWN = ("keyword", "boolean", "number", "constant")
_OF_ONE_SEARCH = ("suggest", "knn", "retriever", "profile", "terminate_after")  # their parts could not be merged
_IPV4_IN_IPV6 = 0xFFFF << 32


def _as_shown(value: Any) -> Any:
    return value


def _address(value: Any) -> int:
    address = ipaddress.ip_address(value)
    return int(address) + _IPV4_IN_IPV6 * (address.version == 4)


def _readers(compiled: Compiled) -> list[Callable[[Any], Any]] | None:
    """For each sort key, what makes its values compare as in the engine. None where that is not known."""
    facts, readers = compiled.query.facts, list[Callable[[Any], Any]]()
    for key in facts.sort_keys:
        field = compiled.index.view.bundle.catalog.fields.get(key.name)
        if key.is_formatted or key.name in facts.defined_fields or (field and field.kind not in _ORDERED_AS_SHOWN):
            return None
        readers.append(_address if field and field.options.get("type") == "ip" else _as_shown)
    return readers


def _comparison(compiled: Compiled, tolerance: float) -> Callable[[Sequence[Any], Sequence[Any]], int]:
    """Of two hits' sort values, or of the first few."""
    columns = list(zip(compiled.query.facts.sort_keys, _readers(compiled) or (), strict=True))

    def compare(ours: Sequence[Any], theirs: Sequence[Any]) -> int:
        for (key, read), one, other in zip(columns, ours, theirs, strict=False):
            if one is None or other is None:
                if one is not other:
                    return 1 if (one is None) != key.missing_first else -1
                continue
            one, other = read(one), read(other)
            if isinstance(one, str) != isinstance(other, str):  # a missing number is "Infinity"
                one, other = float(one), float(other)
            if one != other and not (key.name == "_score" and math.isclose(one, other, rel_tol=tolerance)):
                return 1 if (one > other) != key.descending else -1
        return 0

    return compare


def can_merge(compiled: Compiled) -> bool:
    """Whether `merged` gives what one search of all the parts' shards would."""
    options = compiled.query.options
    # A group's inner hits are looked for only in the shards of its own search.
    expands_groups = "collapse" in options and (compiled.query.facts.unknown or "inner_hits" in options["collapse"])
    return options.keys().isdisjoint(_OF_ONE_SEARCH) and not expands_groups and _readers(compiled) is not None


def merged(parts: Sequence[Json], options: Json, compiled: Compiled) -> Json:
    """Each part has its own hits from the first on. `options` say which of them all are the page."""
    hits = [hit for part in parts for hit in part["hits"]["hits"]]
    if compiled.query.facts.sort_keys == [BY_SCORE]:
        hits.sort(key=lambda hit: -hit["_score"])
    else:
        rank = functools.cmp_to_key(_comparison(compiled, 0))
        hits.sort(key=lambda hit: rank(hit["sort"]))
    if "collapse" in options:
        groups: dict[Any, Json] = {}
        for hit in hits:
            groups.setdefault(collapse_key(hit, options["collapse"]["field"]), hit)
        hits = list(groups.values())
    found: Json = {}
    if totals := [part["hits"]["total"] for part in parts if "total" in part["hits"]]:
        is_exact = all(each["relation"] == "eq" for each in totals)
        found["total"] = {"value": sum(each["value"] for each in totals), "relation": "eq" if is_exact else "gte"}
    best = (score for part in parts if (score := part["hits"].get("max_score")) is not None)
    found |= {"max_score": max(best, default=None), "hits": hits[options["from"] : options["from"] + options["size"]]}
    counts = [part["_shards"] for part in parts if "_shards" in part]
    shards = {key: sum(each.get(key, 0) for each in counts) for key in ("total", "successful", "skipped", "failed")}
    return parts[0] | {"took": max(part["took"] for part in parts), "_shards": shards, "hits": found}


def collapse_key(hit: Json, field: str) -> Any:
    fields = hit.get("fields", {})
    return (fields if isinstance(fields, dict) else orjson.loads(bytes(fields))).get(field, [None])[0]


def with_ties_in_order(send: Send, options: Json, compiled: Compiled) -> Sending[tuple[Json, bool]]:
    """Let the keys after `_score` order the hits that tie in one index. Also returns whether that is exact."""
    if "collapse" in options or _readers(compiled) is None:
        return (yield from send(options)), False
    keys, compare = compiled.query.facts.sort_keys, _comparison(compiled, _SAME_SCORE)
    at = [key.name for key in keys].index("_score")
    start, end, cursor = options["from"], options["from"] + options["size"], options.get("search_after")
    from_tie = options
    if cursor:
        try:
            # Begin just before the cursor's tie, and drop what the earlier page has shown.
            cursor = [*cursor[:at], float(cursor[at]), *cursor[at + 1 :]]
        except (IndexError, KeyError, TypeError, ValueError):
            return (yield from send(options)), False
        before = cursor[at] * (1 + 2 * _SAME_SCORE * (1 if keys[at].descending else -1))
        from_tie = options | {"search_after": [*cursor[:at], before, *cursor[at + 1 :]]}
    if cursor and start:  # the engine refuses that
        return (yield from send(options)), False
    rank = functools.cmp_to_key(compare)
    for spare in _SPARE_HITS:
        size = min(end + spare, MAX_WINDOW)
        response = yield from send(from_tie | {"from": 0, "size": size})
        found = response["hits"]["hits"]
        hits = sorted(found, key=lambda hit: rank(hit["sort"]))
        try:
            hits = [hit for hit in hits if not cursor or compare(hit["sort"], cursor) > 0]
        except (TypeError, ValueError):  # the cursor spells a value otherwise than the engine does
            return (yield from send(options)), False
        is_exact = len(found) < size or (
            len(hits) >= end and compare(hits[end - 1]["sort"][: at + 1], found[-1]["sort"][: at + 1]) != 0
        )
        if is_exact:
            break
    response["hits"]["hits"] = hits[start:end]
    return response, is_exact
