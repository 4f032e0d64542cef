"""Reads an application's search bodies, from files of them or from logs that hold them."""

import logging
from itertools import islice
from typing import Any

import orjson

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Origin, Records
from mico_os.inputs.formats.json_rows import read_json
from mico_os.inputs.formats.text_stream import Text, name_of, read_bytes
from mico_os.inputs.options import ReadOptions
from mico_os.inputs.sources import Source, resolve
from mico_os.inputs.traffic.reader import TrafficReader, is_program_log
from mico_os.inputs.traffic.searches import Traffic
from mico_os.records import Json

logger = logging.getLogger(__name__)

_RANKED_BY = frozenset({"query", "knn", "retriever"})
MOST_BODIES = 20_000  # distinct ones. More would only lengthen a build, which searches for each of them


def read_body(path: str) -> Any:
    """The one JSON value in a file."""
    options = ReadOptions()
    texts = (Text(name_of(each), read_bytes(each), None) for each in resolve(path, options, log=False).paths)
    batches = (batch for text in texts for batch in read_json(text, BadRows(options, advice="")))
    rows = list(islice((row for batch in batches for row in batch.rows), 2))
    if len(rows) != 1:
        raise InputError(f"{name_of(path)} must hold one search body, and holds {'several' if rows else 'none'}")
    return rows[0]


def read_traffic(source: Source, options: ReadOptions | None = None) -> Traffic:
    """Every search that has a body, in order and as often as it was made. `source` may also yield dictionaries."""
    options = options or ReadOptions()
    inputs = resolve(source, options, log=False, with_log_files=True)
    with BadRows(options) as bad:
        reader = TrafficReader(options.query_field, bad, MOST_BODIES)
        origin = Origin("the bodies", "item")
        reader.read_rows(Records(origin, [number], [row]) for number, row in enumerate(inputs.objects, 1))
        for path in inputs.paths:
            text = Text(name_of(path), read_bytes(path), options.encoding)
            if is_program_log(text, options.query_field):
                reader.read_lines(text)
            else:
                reader.read_rows(read_json(text, bad))
    found = reader.finish(inputs.name)
    traffic = found._replace(searches=[search for search in found.searches if search.json is not None])
    texts_alone = len(found.searches) - len(traffic.searches)
    if all(_RANKED_BY.isdisjoint(search.body or ()) for search in traffic.searches):
        advice = "; its URLs hold queries, so give it as --log" if texts_alone else ""
        raise InputError(f"{inputs.name} holds no search body with a query{advice}")
    if texts_alone:
        logger.warning(
            "%s: left out %s URLs with a query and no body; --log reads them", inputs.name, f"{texts_alone:,}"
        )
    return traffic


def read_bodies(source: Source, options: ReadOptions | None = None) -> list[Json]:
    """The distinct bodies, in order."""
    found = dict.fromkeys(search.json for search in read_traffic(source, options).searches)
    logger.info("read %s distinct search %s", f"{len(found):,}", "body" if len(found) == 1 else "bodies")
    return [orjson.loads(json) for json in found if json]
