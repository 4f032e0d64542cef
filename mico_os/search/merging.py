"""What an engine works out shard by shard, put right: a rescore's window, neighbours, ties and top terms."""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, Protocol

from mico_os.engines.steps import Steps
from mico_os.generations.manifest import shard_of
from mico_os.records import Json, listed
from mico_os.search.query import AGGREGATIONS, MAX_WINDOW, SortKey


class Send(Protocol):
    def __call__(
        self, options: Json, fewer: Collection[int] | None = None, edit: Callable[[Json], Json] | None = None
    ) -> Steps[Json]:
        """Send the query with these options to the chosen shards, or to `fewer`. `edit` gets the finished body."""


# Scores that are equal in one index come from different boosts here, and so differ in their last two or three bits.
_SAME_SCORE = 1.5e-6
_SPARE_HITS = (10, 200, 2000)  # fetched past the page, in turn, until the last tie ends
_WHOLE_FACET = 50_000  # terms asked of each shard. An engine's default limit for all buckets is 65,535
# Aggregations that compare with the whole index, or sample each shard.
_BY_SHARD = ("significant_terms", "significant_text", "sampler", "diversified_sampler", "variable_width_histogram")
_FETCHING = ("highlight", "fields", "docvalue_fields", "script_fields", "stored_fields", "explain")


def _without(options: Json, *keys: str) -> Json:
    return {key: value for key, value in options.items() if key not in keys}


def rescored(send: Send, options: Json) -> Steps[tuple[Json, bool]]:
    """Each shard would rescore a window of its own, so find the one window first. Says whether it is exact."""
    rescorers, end = listed(options["rescore"]), options["from"] + options["size"]
    windows = [int(each.get("window_size", 10)) for each in rescorers]
    depth = max(end, *windows)
    if depth > MAX_WINDOW:
        return (yield from send(options)), False
    first = yield from send(_without(options, "rescore", *_FETCHING) | {"from": 0, "size": depth, "_source": False})
    hits = first["hits"]["hits"]
    if not hits:
        return first, True
    ids = [hit["_id"] for hit in hits]
    # A later rescorer's window is the best of what the earlier ones made, which is known only if it takes them all.
    exact = all(window >= len(ids) for window in windows[1:])

    def within_window(body: Json) -> Json:
        head, *rest = (each | {"window_size": len(ids)} for each in listed(body["rescore"]))
        inside = {"bool": {"must": head["query"]["rescore_query"], "filter": {"ids": {"values": ids[: windows[0]]}}}}
        head["query"] = head["query"] | {"rescore_query": inside}
        return body | {"rescore": [head, *rest], "post_filter": {"ids": {"values": ids}}}

    second = yield from send(_without(options, *AGGREGATIONS), {shard_of(hit["_index"]) for hit in hits}, within_window)
    return first | {"hits": second["hits"] | {"total": first["hits"]["total"]}}, exact


def nearest_neighbours(send: Send, options: Json, most: int) -> Steps[Json]:
    """Each shard gives its own `most` nearest, of which one index would have only the best."""
    start = min(options["from"], most)
    response = yield from send(options | {"from": start, "size": min(options["size"], most - start)})
    if response["hits"]["total"]["value"] >= most:
        limit = options.get("track_total_hits")
        counted = min(most, limit) if type(limit) is int else most
        response["hits"]["total"] = {"value": counted, "relation": "eq" if counted == most else "gte"}
    return response


def _compared(keys: Sequence[SortKey], ours: Sequence[Any], theirs: Sequence[Any]) -> int:
    for key, one, other in zip(keys, ours, theirs, strict=True):
        if one is None or other is None:
            if one is not other:
                return 1 if (one is None) != key.missing_first else -1
            continue
        if isinstance(one, str) != isinstance(other, str):  # a missing number is "Infinity"
            one, other = float(one), float(other)
        if one != other and not (key.name == "_score" and math.isclose(one, other, rel_tol=_SAME_SCORE)):
            return 1 if (one > other) != key.falling else -1
    return 0


def with_ties_in_order(send: Send, options: Json, keys: Sequence[SortKey]) -> Steps[tuple[Json, bool]]:
    """Let the keys after `_score` order the hits that tie in one index. Also returns whether that is exact."""
    at = [key.name for key in keys].index("_score")
    start, end, cursor = options["from"], options["from"] + options["size"], options.get("search_after")
    if cursor:
        try:
            # Begin just before the cursor's tie, and drop what the earlier page has shown.
            cursor = [*cursor[:at], float(cursor[at]), *cursor[at + 1 :]]
        except (IndexError, TypeError, ValueError):
            return (yield from send(options)), False
        before = cursor[at] * (1 + 2 * _SAME_SCORE * (1 if keys[at].falling else -1))
        options = options | {"search_after": [*cursor[:at], before, *cursor[at + 1 :]]}
    rank = functools.cmp_to_key(functools.partial(_compared, keys))
    for spare in _SPARE_HITS:
        size = min(end + spare, MAX_WINDOW)
        response = yield from send(options | {"from": 0, "size": size})
        found = response["hits"]["hits"]
        hits = sorted(found, key=lambda hit: rank(hit["sort"]))
        try:
            hits = [hit for hit in hits if not cursor or _compared(keys, hit["sort"], cursor) > 0]
        except ValueError:  # the cursor spells a value otherwise than the engine does
            return (yield from send(options | {"search_after": cursor})), False
        exact = len(found) < size or (
            len(hits) >= end
            and _compared(keys[: at + 1], hits[end - 1]["sort"][: at + 1], found[-1]["sort"][: at + 1]) != 0
        )
        if exact:
            break
    response["hits"]["hits"] = hits[start:end]
    return response, exact


def _aggregations(holder: Any) -> Iterator[tuple[str, Json]]:
    """Each aggregation's kind and options, at any depth."""
    for key in AGGREGATIONS if isinstance(holder, dict) else ():
        for aggregation in holder[key].values() if isinstance(holder.get(key), dict) else ():
            if isinstance(aggregation, dict):
                yield from ((kind, spec) for kind, spec in aggregation.items() if isinstance(spec, dict))
                yield from _aggregations(aggregation)


def looks_past_matches(options: Json) -> bool:
    """Whether an aggregation reads documents that the query does not match, so that no shard can be skipped."""
    return any(
        kind in ("global", *_BY_SHARD[:2]) or (kind.endswith("terms") and str(spec.get("min_doc_count")) == "0")
        for kind, spec in _aggregations(options)
    )


def _has_cut_terms(result: Any) -> bool:
    if isinstance(result, dict):
        return bool(result.get("doc_count_error_upper_bound")) or any(map(_has_cut_terms, result.values()))
    return isinstance(result, list) and any(map(_has_cut_terms, result))


def _uncut(holder: Json) -> Json:
    wider = dict(holder)
    for kind in ("terms", "multi_terms"):
        if kind in holder:
            wider[kind] = holder[kind] | {"shard_size": max(_WHOLE_FACET, int(holder[kind].get("size", 0)))}
    for key in AGGREGATIONS:
        if key in holder:
            wider[key] = {name: _uncut(each) for name, each in holder[key].items()}
    return wider


def complete_facets(send: Send, options: Json, response: Json) -> Steps[None]:
    """A value that is spread over topics can miss each shard's top terms. Where one may have, ask for all terms."""
    if _has_cut_terms(response["aggregations"]):
        again = _uncut(_without(options, "rescore", "sort", "search_after", "collapse")) | {"from": 0, "size": 0}
        response["aggregations"] = (yield from send(again)).get("aggregations", {})


def are_exact(options: Json, response: Json) -> bool:
    """Whether the aggregations of all the shards that can match are those of one index."""
    return not (
        any(kind in _BY_SHARD for kind, _ in _aggregations(options)) or _has_cut_terms(response["aggregations"])
    )
