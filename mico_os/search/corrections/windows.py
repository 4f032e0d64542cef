"""Limits that each shard would apply by itself: the window of a rescore, and the number of nearest neighbours."""

from collections.abc import Sequence

from mico_os.dsl.aggregations import AGGREGATIONS
from mico_os.generations.manifest import shard_of
from mico_os.records import Json, listed, without
from mico_os.search.corrections.sending import Send, Sending
from mico_os.search.query import MAX_WINDOW

_FETCHING = ("highlight", "fields", "docvalue_fields", "script_fields", "stored_fields", "explain")


def rescored(send: Send, options: Json, windows: Sequence[int]) -> Sending[tuple[Json, bool]]:
    """Find the one window first, and then rescore what is in it. Also returns whether that is exact."""
    depth = max(options["from"] + options["size"], *windows)
    if depth > MAX_WINDOW:
        return (yield from send(options)), False
    first = yield from send(without(options, "rescore", *_FETCHING) | {"from": 0, "size": depth, "_source": False})
    hits = first["hits"]["hits"]
    if not hits:  # the engine must still see a script, to refuse a faulty one
        return (yield from send(options)) if "script_fields" in options else first, True
    ids = [hit["_id"] for hit in hits]
    # A later rescorer's window is the best of what the earlier ones made, which is known only if it takes them all.
    is_exact = all(window >= len(ids) for window in windows[1:])

    def within_window(body: Json) -> Json:
        head, *rest = (each | {"window_size": len(ids)} for each in listed(body["rescore"]))
        inside = {"bool": {"must": head["query"]["rescore_query"], "filter": {"ids": {"values": ids[: windows[0]]}}}}
        head["query"] = head["query"] | {"rescore_query": inside}
        own = [body["post_filter"]] if "post_filter" in body else []  # it may have a name to report
        return body | {"rescore": [head, *rest], "post_filter": {"bool": {"filter": [*own, {"ids": {"values": ids}}]}}}

    holding = {shard_of(hit["_index"]) for hit in hits}
    second = yield from send(without(options, *AGGREGATIONS) | {"track_total_hits": False}, holding, within_window)
    return first | {"hits": first["hits"] | without(second["hits"], "total")}, is_exact


def nearest_neighbours(send: Send, options: Json, most: int) -> Sending[Json]:
    """Each shard gives its own `most` nearest, of which one index would have only the best."""
    start = min(options["from"], most)
    page = {"from": start, "size": min(options["size"], most - start), "track_total_hits": True}
    response = yield from send(options | page)
    response["hits"]["total"]["value"] = min(response["hits"]["total"]["value"], most)
    return response
