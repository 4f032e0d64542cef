"""Finds the searches in one record of any program's log, be it a line or a JSON object.

There is no reader for each format. A record holds a search if it has an engine's `source` beside the facts of a search,
or an HTTP request. Syslog, Docker and log shippers only wrap such a record, so any message in it is a record too.
"""

import json
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from mico_os.dsl.defaults import as_written
from mico_os.errors import InputError
from mico_os.inputs.traffic import urls
from mico_os.inputs.traffic.request_files import search_of
from mico_os.inputs.traffic.searches import ACCESS_LOG, SLOW_LOG, TOP_QUERIES, Search
from mico_os.inputs.traffic.slow_log_lines import Sighting, sighting_in
from mico_os.inputs.values import json_copy
from mico_os.records import Json

CUT, NO_BODY, REWRITTEN = "whose body is cut short", "whose body was not logged", "that a shard rewrote to match_none"


class Entry(NamedTuple):
    search: Search | None
    sighting: Sighting | None = None  # of a slow log, where one search has many lines
    lost: str | None = None  # why there is no search


_SIGNS_OF_A_LOG = (
    r"^.{0,100}?(\d\d:\d\d:\d\d.{12}|\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d:\d\d)|^\d{10}(\.?\d{3,9})? .{12}",  # a time
    r"^\W{0,3}(TRACE|DEBUG|INFO|WARN(ING)?|ERROR|FATAL) ?[]:| ] ?\S|\blevel=\w+ \w+=",
    r'\b(GET|POST) +"?/| HTTP/\d|^(https?://[^\s/]+)?/[^\s?]*\?\S*=\S*$',
    r'^\s+at [\w.$/]+\(|\btook_millis\b|^\{"',
)
_LOG_LINE = re.compile("|".join(_SIGNS_OF_A_LOG))
_SOURCE = re.compile(r'\bsource(?:\[|="{0,2})(?=[{\]]|$)')
_ABOUT_A_SEARCH = re.compile(r"\b(search_type|total_shards|measurements|source_truncated)[\[=]")
_OBJECT = re.compile(r'\{\s*(?:\\*"|\\x22)')
_ESCAPE = re.compile(r"(?:\\x[\dA-Fa-f]{2})+|\\u[\dA-Fa-f]{4}|\\.")
_DECODER = json.JSONDecoder(strict=False)
_MAX_WRAPPERS = 4  # around a record, and layers of escapes around a body

# The names of a JSON record's fields, without what stands before a dot.
_SOURCES = ("source", "source_query")
_MESSAGE = re.compile(r"@?(message|msg|log|line|original|content|request|textpayload|_raw)")
_URL = re.compile(r"(?!.*refer).*(uri|url|path|target|uri.stem)|original|request")
_PARAMETERS = re.compile(r"args|(.*(uri|url).)?query(.?string)?|qs")
_BODY = re.compile(r"(.*req(uest)?.?)?body")


def looks_like_log_line(line: str) -> bool:
    return _LOG_LINE.search(line[:2000]) is not None


def looks_like_log_record(record: Any) -> bool:
    if not isinstance(record, dict):
        return isinstance(record, str) and looks_like_log_line(record)
    names = (name for name, value in _fields(record) if isinstance(value, str))
    return any(_MESSAGE.fullmatch(name) or name.endswith(("method", "uri", "url")) for name in names)


def _unescaped(found: re.Match[str]) -> str:
    escape = found[0]
    if escape.startswith("\\x") and len(escape) > 2:
        return bytes.fromhex(escape.replace("\\x", "")).decode(errors="replace")
    return chr(int(escape[2:], 16)) if len(escape) > 2 else {"n": "\n", "t": "\t", "r": "\r"}.get(escape[1], escape[1])


def _leading_object(text: str) -> tuple[Json | None, str]:
    """The JSON object at the start, however often it was escaped, and the text after it."""
    for _ in range(_MAX_WRAPPERS):
        try:
            value, end = _DECODER.raw_decode(text)
            return json_copy(value)[0] if isinstance(value, dict) else None, text[end:]
        except (ValueError, RecursionError, InputError):
            if text.startswith(('{""', '{\\""')):  # in a cell of a CSV file
                text = text.replace('""', '"')
            elif re.match(r"\{\s*\\", text):
                text = _ESCAPE.sub(_unescaped, text)
            else:
                break
    return None, ""


def _fields(record: Json) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        name = str(key).rpartition(".")[2].lower()
        yield name, value
        if isinstance(value, dict) and not (name in _SOURCES or _BODY.fullmatch(name) or "header" in name):
            yield from _fields(value)


def _from_engine(body: Json | None, facts: str) -> list[Entry]:
    """`facts` is the rest of the record, in the form of a slow log's line: `took[3ms], total_shards[2]`."""
    # A slow log of indexing has a `source` too.
    if not (
        _ABOUT_A_SEARCH.search(facts) or (body and isinstance(body.get("query"), dict) and "indexing" not in facts)
    ):
        return []
    if body is None:
        return [Entry(None, lost=CUT)]
    sighting = sighting_in(facts)
    search = search_of(
        SLOW_LOG if re.search(r"\btook(_millis)?[\[=]", facts) else TOP_QUERIES, body := as_written(body)
    )
    if sighting.shard and body.get("query") == {"match_none": {}}:
        return [Entry(None, lost=REWRITTEN)]
    named = re.search(r"\bindices\[+([^\]]*)", facts)
    indices = tuple(re.findall(r"[^\s,'\"]+", named[1])) if named else sighting.shard[:1] if sighting.shard else ()
    total = re.search(r'(?:\btotal_shards[\[="]+|\bshards\[+\{total: ?)(\d{1,9})', facts)
    search = search._replace(indices=indices, shards=int(total[1]) if total else None)
    return [Entry(search, sighting if search.kind == SLOW_LOG else None)]


def _from_request(request: urls.Request, sent: Any, parameter: str | None) -> list[Entry]:
    """`sent` is the request's body, or a text in which it may stand."""
    if (indices := request.searched_indices()) is None:
        text = request.query_text(parameter)
        return [Entry(Search(ACCESS_LOG, text))] if text else []
    sent = request.parameters.get("source") or sent
    start = _OBJECT.search(sent) if isinstance(sent, str) else None
    if start and (sent := _leading_object(sent[start.start() :])[0]) is None:
        return [Entry(None, lost=CUT)]
    body = request.with_parameters(sent if isinstance(sent, dict) else {})
    if "query" not in body and not isinstance(sent, dict):
        return [Entry(None, lost=NO_BODY)]
    return [Entry(search_of(ACCESS_LOG, body)._replace(indices=indices, routing=request.parameters.get("routing")))]


def _in_line(line: str, parameter: str | None, depth: int) -> list[Entry]:
    source, start = _SOURCE.search(line), _OBJECT.search(line)
    if start and not (source and source.start() < start.start()):
        record, _ = _leading_object(line[start.start() :])
        if record and (entries := entries_in(record, parameter, depth + 1)):
            return entries
        if record is None and re.search(r'source\\*": ?\\*"\{', line):
            return [Entry(None, lost=CUT)]
    if source:
        rest = line[source.end() :]
        body, after = ({}, rest) if rest.startswith("]") else _leading_object(rest)
        if entries := _from_engine(body, line[: source.start()] + after):
            return entries
    found = urls.request_in(line)
    return _from_request(*found, parameter) if found else []


def _in_object(record: Json, parameter: str | None, depth: int) -> list[Entry]:
    fields = list(_fields(record))
    texts = [(name, value) for name, value in fields if isinstance(value, str)]
    # Beside the engine's `source` there may be a log shipper's, which is an address.
    sources = [value for name, value in fields if name in _SOURCES and str(value).startswith("{")]
    if sources:
        source = next((each for each in sources if isinstance(each, str)), sources[0])
        others = ((name, "" if isinstance(value, dict) else value) for name, value in fields if name not in _SOURCES)
        facts = ", ".join(f"{name}[{value}]" for name, value in others if not _SOURCE.search(str(value)))
        if entries := _from_engine(_leading_object(source)[0] if isinstance(source, str) else source, facts):
            return entries
    targets = [text for name, text in texts if _URL.fullmatch(name)]
    parameters = next((text for name, text in texts if _PARAMETERS.fullmatch(name) and "=" in text), "")
    if request := urls.request_among(targets, parameters):
        sent = next((value for name, value in fields if _BODY.fullmatch(name)), None)
        if entries := _from_request(request, sent, parameter):
            return entries
    for name, value in fields:
        is_message = isinstance(value, str) and _MESSAGE.fullmatch(name)
        is_list_of_records = isinstance(value, list) and value and isinstance(value[0], dict)
        if (is_message or is_list_of_records) and (entries := entries_in(value, parameter, depth + 1)):
            return entries
    return []


def entries_in(record: Any, parameter: str | None = None, depth: int = 0) -> list[Entry]:
    """`parameter` is the one that holds the query in an application's URLs, if it has no usual name."""
    if depth > _MAX_WRAPPERS:
        return []
    if isinstance(record, list):
        return [entry for each in record for entry in entries_in(each, parameter, depth)]
    if isinstance(record, str):
        return _in_line(record, parameter, depth)
    return _in_object(record, parameter, depth) if isinstance(record, dict) else []
