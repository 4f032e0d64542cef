"""The shards' response, as the source would have sent it. Documents and facets keep the engine's own spelling."""

import functools
import re
from collections.abc import Sequence
from typing import Any

import msgspec

from mico_os.engines.verbatim import FRACTIONS_UNTOUCHED
from mico_os.generations.catalog import matcher
from mico_os.indexing.following.notes import CopyStatus
from mico_os.proxy.searching.search_request import Presentation, SearchRequest
from mico_os.records import Json, without

_PARTS = msgspec.json.Decoder(dict[str, msgspec.Raw])
_HITS = msgspec.json.Decoder(list[dict[str, msgspec.Raw]])
_PARSED_HIT_KEYS = ("_id", "_index", "_score", "sort")  # by the search itself
_NOTHING = object()


class _MultiSearch(msgspec.Struct):
    responses: list[msgspec.Raw]


def read_search(text: bytes) -> Json:
    """A search's response, with whatever a search does not look at left unparsed."""
    decode = msgspec.json.decode
    response: Json = _PARTS.decode(text)
    for key, raw in response.items():
        if key != "hits":
            response[key] = FRACTIONS_UNTOUCHED.decode(raw)
            continue
        found = response[key] = {
            name: (_HITS.decode if name == "hits" else decode)(each) for name, each in _PARTS.decode(raw).items()
        }
        if isinstance(found.get("total"), int):  # by `rest_total_hits_as_int`
            found["total"] = {"value": found["total"], "relation": "eq"}
        for hit in found["hits"]:
            for name in _PARSED_HIT_KEYS:
                if name in hit:
                    hit[name] = decode(hit[name])
    return response


def read_multi_search(text: bytes) -> list[Json]:
    return [read_search(each) for each in raw_responses(text)]


def raw_responses(text: bytes) -> list[bytes]:
    """Those of an `_msearch`."""
    return list(map(bytes, msgspec.json.decode(text, type=_MultiSearch).responses))


def shards_of(copy_status: CopyStatus) -> Json:
    return {"total": copy_status.shards, "successful": copy_status.shards, "skipped": 0, "failed": 0}


def hide_fields(hits: Sequence[Json], names: Sequence[str]) -> None:
    """Takes them out of each hit's unparsed `_source`."""
    for hit in hits:
        if "_source" in hit:
            hit["_source"] = {key: own for key, own in _PARTS.decode(hit["_source"]).items() if key not in names}


def as_the_source(response: Json, asked: SearchRequest, copy_status: CopyStatus, milliseconds: float) -> Json:
    kept = without(response, "num_reduce_phases")
    hits = with_total_as_asked(response["hits"], asked)
    return kept | {"took": round(milliseconds), "_shards": shards_of(copy_status), "hits": hits}


def with_total_as_asked(hits: Json, asked: SearchRequest) -> Json:
    hits = dict(hits)
    if asked.counted and hits["total"]["value"] > asked.counted:
        hits["total"] = {"value": asked.counted, "relation": "gte"}
    if asked.total_as_number:
        hits["total"] = -1 if asked.counted == 0 else hits["total"]["value"]
    elif asked.counted == 0:
        hits.pop("total", None)
    return hits


def encoded(response: Json, shard_prefix: str, index: str) -> bytes:
    """Inner hits and top hits name their index too. The prefix has a random part, so no document holds it by chance."""
    name = b'"_index":' + msgspec.json.encode(index)
    return name.join(_shard_names(shard_prefix).split(msgspec.json.encode(response)))


@functools.lru_cache(64)
def _shard_names(prefix: str) -> re.Pattern[bytes]:
    return re.compile(rb'"_index":"%b\.\d+"' % re.escape(prefix.encode()))


def presented(text: bytes, shown: Presentation) -> bytes:
    if shown.filter_path:
        response = FRACTIONS_UNTOUCHED.decode(text)
        for excluding in (False, True):
            chosen = [path[excluding:] for path in shown.filter_path if path.startswith("-") == excluding]
            if paths := [[step.replace("\\.", ".") for step in re.split(r"(?<!\\)\.", path)] for path in chosen]:
                response = _filtered(response, paths, excluding)
                response = {} if response is _NOTHING else response
        text = msgspec.json.encode(response)
    return msgspec.json.format(text, indent=2) + b"\n" if shown.pretty else text


def _filtered(node: Any, paths: Sequence[Sequence[str]], excluding: bool) -> Any:
    """As `filter_path`: what is left empty by it is left out."""
    if not paths or not isinstance(node, dict | list) or not node:
        return node if excluding else _NOTHING
    if isinstance(node, list):
        return [kept for each in node if (kept := _filtered(each, paths, excluding)) is not _NOTHING] or _NOTHING
    left = {}
    for key, value in node.items():
        onward = [rest for path in paths for rest in _after(path, key)]
        if all(onward):
            value = _filtered(value, list(dict.fromkeys(map(tuple, onward))), excluding)
        elif excluding:
            continue
        if value is not _NOTHING:
            left[key] = value
    return left or _NOTHING


def _after(path: Sequence[str], key: str) -> list[Sequence[str]]:
    """What remains to be matched of a path beneath a key. An empty path means that all of it has matched."""
    if path[0] == "**":
        return [path, path[1:]]  # it stands for one key or more
    return [path[1:]] if path[0] == key or ("*" in path[0] and matcher(path[0]).fullmatch(key)) else []
