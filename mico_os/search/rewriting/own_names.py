"""Bodies that name the index which they were written for. No shard's index has that name, or all of its documents."""

from collections.abc import Callable, Collection, Iterator
from typing import Any

from mico_os.dsl.queries import INDEX_NAME_CLAUSES
from mico_os.engines.steps import Steps
from mico_os.errors import UsageError
from mico_os.generations.catalog import matcher
from mico_os.records import Json

_DATA_KEYS = ("doc", "params", "meta")  # what is under these is the user's data, whatever it looks like


def _rewritten(node: Any, change: Callable[[str, Json], Json | None]) -> Any:
    """With each clause replaced by what `change` makes of its kind and its options, unless that is None."""
    if isinstance(node, list | tuple):
        return [_rewritten(each, change) for each in node]
    if not isinstance(node, dict):
        return node
    if len(node) == 1:
        ((kind, spec),) = node.items()
        if isinstance(spec, dict) and (changed := change(kind, spec)) is not None:
            return changed
    return {key: value if key in _DATA_KEYS else _rewritten(value, change) for key, value in node.items()}


def with_index_filters(node: Any, names: Collection[str], partial_names: Collection[str], shard_prefix: str) -> Any:
    """A clause on `_index` matches everything if it names one of `names`. One on a shard's own index is left alone."""

    def change(kind: str, spec: Json) -> Json | None:
        if kind not in INDEX_NAME_CLAUSES or "_index" not in spec:
            return None
        given = spec["_index"]
        options = given if isinstance(given, dict) else spec
        if isinstance(given, dict):
            given = given.get("value", given.get("query", given.get("wildcard")))
        patterns = [f"{each}{'*' * (kind == 'prefix')}" for each in (given if kind == "terms" else [given]) or ()]
        if any(pattern.startswith(shard_prefix) for pattern in patterns):
            return None

        def named(name: str) -> bool:
            return any(matcher(pattern).fullmatch(name) for pattern in patterns)

        parts = [name for name in partial_names if named(name)]
        if any(map(named, names)) or (parts and len(parts) == len(partial_names)):
            return {"match_all": {key: options[key] for key in ("boost", "_name") if key in options}}
        if parts:
            raise UsageError(
                f"{parts[0]!r} is one of several indices that were copied together, and cannot be told apart"
            )
        return {"match_none": {}}

    return _rewritten(node, change)


def with_liked_documents(
    query: Any, names: Collection[str], fetch: Callable[[list[str]], Steps[dict[str, Json]]]
) -> Steps[Any]:
    """Put the documents that `more_like_this` names by id into the clause itself."""

    def items(spec: Json, key: str) -> list[Any]:
        return spec[key] if isinstance(spec.get(key), list) else [spec[key]] if key in spec else []

    def own_id(item: Any) -> str | None:
        is_own = isinstance(item, dict) and "_id" in item and item.get("_index") in (None, *names)
        return str(item["_id"]) if is_own else None

    def own_ids(spec: Json, *keys: str) -> Iterator[str]:
        return (found for key in keys for item in items(spec, key) if (found := own_id(item)) is not None)

    wanted: list[str] = []
    _rewritten(
        query, lambda kind, spec: wanted.extend(own_ids(spec, "like", "unlike")) if kind == "more_like_this" else None
    )
    sources = (yield from fetch(wanted)) if wanted else {}

    def inlined(item: Any) -> list[Any]:
        if not isinstance(item, dict) or item.get("_index") not in (None, *names):
            return [item]
        rest = {key: item[key] for key in item.keys() - {"_id", "_index", "_type", "routing"}}
        if (key := own_id(item)) is None:
            return [rest]
        return [rest | {"doc": sources[key]}] if key in sources else []

    def change(kind: str, spec: Json) -> Json | None:
        if kind != "more_like_this" or not spec.get("like"):
            return None
        lists = {key: [new for item in items(spec, key) for new in inlined(item)] for key in ("like", "unlike")}
        if not lists["like"]:
            return {"match_none": {}}
        kept = {key: value for key, value in (spec | lists).items() if value != [] or key not in lists}
        liked = [] if spec.get("include") else list(own_ids(spec, "like"))
        return {"bool": {"must": {kind: kept}, "must_not": {"ids": {"values": liked}}}} if liked else {kind: kept}

    return _rewritten(query, change)
