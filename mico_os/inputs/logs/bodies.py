"""Reads an application's search bodies from files."""

import logging
from collections.abc import Iterator
from itertools import islice
from typing import Any

import orjson

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Origin
from mico_os.inputs.formats.json_rows import read_json
from mico_os.inputs.formats.text_stream import Text, name_of, read_bytes
from mico_os.inputs.messages import listed, shown
from mico_os.inputs.options import ReadOptions
from mico_os.inputs.sources import Inputs, Source, resolve
from mico_os.records import Json

logger = logging.getLogger(__name__)

MOST_BODIES = 20_000  # distinct ones. More would only lengthen a build, which searches for each of them
_WITHOUT_QUERY = frozenset({"aggs", "aggregations", "knn", "retriever", "size", "sort", "suggest", "post_filter"})


def _rows(inputs: Inputs, options: ReadOptions, bad: BadRows) -> Iterator[tuple[Origin, int, Any]]:
    yield from ((Origin("the bodies", "item"), *each) for each in enumerate(inputs.objects, 1))
    for path in inputs.paths:
        for batch in read_json(Text(name_of(path), read_bytes(path), options.encoding), bad):
            yield from ((batch.origin, number, row) for number, _, row in batch)


def _fault_of(row: Any) -> str | None:
    if not isinstance(row, dict):
        return f"a search body must be an object, not {shown(row)}"
    if "query" in row and not isinstance(row["query"], dict):
        return f"the query of a search body must be an object, not {shown(row['query'])}; a log of texts goes in --log"
    if row and "query" not in row and _WITHOUT_QUERY.isdisjoint(row):
        return f"a search body has a query, and this has {listed(row)}"
    return None


def read_body(path: str) -> Any:
    """The one JSON value in a file."""
    options = ReadOptions()
    rows = list(islice(_rows(resolve(path, options, log=False), options, BadRows(options, advice="")), 2))
    if len(rows) != 1:
        raise InputError(f"{name_of(path)} must hold one search body, and holds {'several' if rows else 'none'}")
    return rows[0][2]


def read_bodies(source: Source, options: ReadOptions | None = None) -> list[Json]:
    """The distinct bodies of JSON Lines files, or of an iterable of dictionaries, in order."""
    options, found = options or ReadOptions(), dict[bytes, Json]()
    inputs = resolve(source, options, log=False)
    with BadRows(options) as bad:
        for origin, number, row in _rows(inputs, options, bad):
            try:
                fault, key = _fault_of(row), orjson.dumps(row)
            except TypeError as error:
                fault = f"the body cannot be written as JSON: {error}"
            if fault:
                bad.add(origin, number, fault, row)
            elif len(found) < MOST_BODIES:
                found.setdefault(key, orjson.loads(key))
            elif key not in found:
                logger.warning("only the first %s distinct bodies are read", f"{MOST_BODIES:,}")
                break
    if not any("query" in body for body in found.values()):
        raise InputError(f"{inputs.name} holds no search body with a query")
    logger.info("read %s distinct search %s", f"{len(found):,}", "body" if len(found) == 1 else "bodies")
    return list(found.values())
