"""Documents as they were written.

An engine indexes a number's very text: in a keyword field, 3.10 is not 3.1. So a document that is copied stays bytes,
and is parsed only to be looked at.
"""

import re
from typing import Any, NamedTuple, TypedDict

import msgspec
import orjson

from mico_os.records import Json


class Original(NamedTuple):
    id: str
    source: bytes  # JSON, on one line
    routing: str | None = None


class _Document(TypedDict, total=False):
    _id: str
    _index: str
    _routing: str
    _source: msgspec.Raw
    _seq_no: int
    _version: int
    sort: Any
    fields: Any
    matched_queries: Any
    found: bool
    error: Any


class _Hits(TypedDict, total=False):
    total: Any
    hits: list[_Document]


class _Response(TypedDict, total=False):
    _scroll_id: str
    _shards: Any
    timed_out: bool
    hits: _Hits
    aggregations: Any
    docs: list[_Document]


_RESPONSES = msgspec.json.Decoder(_Response)
_FRACTIONS_AS_TEXT = msgspec.json.Decoder(float_hook=str)
FRACTIONS_UNTOUCHED = msgspec.json.Decoder(float_hook=msgspec.Raw)
# A whole surrogate pair, half of one, or any other escape.
_ESCAPE = re.compile(r"\\u[dD][89abAB]..\\u[dD][c-fC-F]..|(\\u[dD][89a-fA-F]..)|\\.")
# A string, or else what an engine passes over in a document and JSON forbids: a comment, or a byte order mark.
_STRING_OR_COMMENT = re.compile(r'("(?:[^"\\]++|\\.)*+")|/\*.*?\*/|//[^\r\n]*|\ufeff', re.DOTALL)


def read_response(text: str) -> Any:
    """The response to a search or an `_mget`, with each `_source` left unparsed. Raises ValueError."""
    try:
        return _RESPONSES.decode(text)
    except (msgspec.DecodeError, UnicodeError):
        # The engine stores half a surrogate pair, and indexes it as the replacement character.
        mended = _ESCAPE.sub(lambda escape: "\ufffd" if escape[1] else escape[0], text)
        mended = _STRING_OR_COMMENT.sub(lambda found: found[1] or " ", mended)
        return _RESPONSES.decode(mended.encode("utf-16", "surrogatepass").decode("utf-16", "replace"))


def source_of(hit: Json) -> bytes:
    """JSON holds line breaks and tabs only between its values, where a space does as well."""
    return bytes(hit.get("_source", b"{}")).translate(bytes.maketrans(b"\n\r\t", b"   "))


def as_indexed(source: bytes) -> Json:
    """The document, with each fraction as the text that the engine reads."""
    parsed: Json = _FRACTIONS_AS_TEXT.decode(source)
    return parsed


def parsed(source: bytes) -> Json:
    try:
        document: Json = orjson.loads(source)
    except orjson.JSONDecodeError:  # a number beyond any float
        return as_indexed(source)
    return document


def merged(source: bytes, changes: bytes) -> bytes:
    """As an engine's partial update: objects merge, and any other value is replaced."""

    def merge(old: Any, new: Any) -> Any:
        if not (isinstance(old, dict) and isinstance(new, dict)):
            return new
        return old | {key: merge(old.get(key), value) for key, value in new.items()}

    return msgspec.json.encode(merge(FRACTIONS_UNTOUCHED.decode(source), FRACTIONS_UNTOUCHED.decode(changes)))
