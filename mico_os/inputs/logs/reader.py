"""Reads a query log from any source."""

import logging
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs import field_names
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Records
from mico_os.inputs.documents.corpus import Corpus
from mico_os.inputs.formats.envelopes import unwrap
from mico_os.inputs.formats.file import File
from mico_os.inputs.formats.python_objects import read_objects
from mico_os.inputs.formats.text_stream import name_of
from mico_os.inputs.logs import line_logs
from mico_os.inputs.logs.column_roles import wanted_names
from mico_os.inputs.logs.corpus_join import join
from mico_os.inputs.logs.log_forms import are_searches, is_log_of_a_program, text_form
from mico_os.inputs.logs.nested_lists import rows_by_query
from mico_os.inputs.logs.pair_rows import RowReader
from mico_os.inputs.logs.query_log import LinkCounter, QueryLog, as_query
from mico_os.inputs.messages import plural
from mico_os.inputs.options import ReadOptions
from mico_os.inputs.sources import Source, beir_queries_beside, resolve
from mico_os.inputs.traffic.log_records import looks_like_log_line
from mico_os.inputs.traffic.reader import TrafficReader
from mico_os.inputs.traffic.searches import Traffic
from mico_os.records import MAX_QUERY_CHARACTERS

logger = logging.getLogger(__name__)

_ROWS_SEEN = 50
_NO_SEARCH = "--query-field names the URL parameter that holds the query, and --columns the columns of a table"


def _peeked(batches: Iterator[Records]) -> tuple[list[Any], Iterator[Records]]:
    """The first rows, and all the batches. A lone row is the only one."""
    start = list(islice((batch for batch in batches if batch.rows), 2))
    return [row for batch in start for row in batch.rows[:_ROWS_SEEN]], chain(start, batches)


def _read_file(
    path: str, options: ReadOptions, counter: LinkCounter, bad: BadRows, traffic: TrafficReader | None
) -> None:
    """Without `traffic`, the file holds topics."""
    form = options.log_format if traffic else None
    file = File(path, form, wanted_names(options), options)
    if traffic and file.text and form in (None, "json") and is_log_of_a_program(file, file.text, options):
        traffic.read_lines(file.text)
        return
    if file.text and not form and file.format != "json":
        form = text_form(file, file.text, options, not traffic)
    if file.text and form in line_logs.FORMS:
        line_logs.read_lines(file.text, "cells" if form == "queries" and file.format == "csv" else form, counter, bad)
        return
    keys = field_names.folded(field_names.QUERY, field_names.QUERY_ID, field_names.UBI, [options.query_field, "text"])
    if (batches := file.json_batches(bad)) is None:
        batches = file.batches(keys, bad, expect_many=False)
    else:
        first, batches = _peeked(batches)
        if traffic and are_searches(first, options):
            traffic.read_rows(batches)
            return
        if len(first) == 1 and (
            rows := rows_by_query(first[0], has_topics=options.topics is not None, is_topics=not traffic)
        ):
            batches = read_objects(rows, name_of(path), bad)
        else:
            batches = unwrap(batches, keys, bad, expect_many=False)
    RowReader(options, counter, bad, topics=not traffic).read(batches)


def _add_searches(traffic: Traffic, counter: LinkCounter) -> None:
    for search in traffic.searches:
        query = as_query(search.text[:MAX_QUERY_CHARACTERS])
        for doc_id, grade in search.ratings:
            counter.add_link(query, doc_id, [("link", grade)], grade)
        if not search.ratings:
            counter.add_query(query)


def _read(source: Source, options: ReadOptions, counter: LinkCounter) -> QueryLog:
    inputs = resolve(source, options, log=True)
    topics = list(dict.fromkeys(filter(None, map(beir_queries_beside, inputs.paths))))
    if options.topics is not None:
        topics = resolve(options.topics, options, log=True).paths
    with BadRows(options) as bad:
        searches = TrafficReader(options.query_field, bad)
        for path in dict.fromkeys([*topics, *inputs.paths]):
            _read_file(path, options, counter, bad, None if path in topics else searches)
        first, batches = _peeked(read_objects(inputs.objects, inputs.name, bad))
        if are_searches(first, options):
            searches.read_rows(batches)
        else:
            RowReader(options, counter, bad, topics=False).read(batches)
    traffic = searches.finish(inputs.name, is_only_evidence=not (counter.rows or topics))
    _add_searches(traffic, counter)
    log = replace(counter.finish(inputs.name), traffic=traffic)
    if not log.queries and traffic.left_out and not traffic.searches:
        raise InputError(
            f"{inputs.name} looks like a program's log, and holds no search that can be read. {_NO_SEARCH}"
        )
    if not log.queries and (inputs.paths or log.rows or bad.count):
        once = "; it can serve as the documents or as the log, but not as both" if inputs.paths == ["-"] else ""
        raise InputError(f"{inputs.name} holds no queries{once if not log.rows else ''}")
    if logged := sum(map(looks_like_log_line, set(log.queries).difference(each.text for each in traffic.searches))):
        logger.warning("%s: read %s of a program's log, it seems, as queries", inputs.name, plural(logged, "line"))
    return log


def read_log(
    source: Source | QueryLog, options: ReadOptions | None = None, *, corpus: Corpus | None = None
) -> QueryLog:
    """Read a log, and with `corpus` keep only the links to its documents.

    `source` is a path, a folder, a glob, "-", a tuple of those, or an iterable of dictionaries, of (query, id) pairs
    or of queries.
    """
    if isinstance(source, QueryLog):
        return source if corpus is None else join(source, corpus, quiet=True)
    counter = LinkCounter(needs_documents=True)
    log = _read(source, options or ReadOptions(), counter)
    if not log.queries:
        return log
    readings = dict.fromkeys(f"; {roles.reading()}" for roles in log.readings if roles.doc_id)
    relations = Counter(link.relation for link in log.links)
    kinds = ", ".join(f"{count:,} {name}" for name, count in relations.most_common(8))
    queries = f"{len(log.queries):,} distinct {'query' if len(log.queries) == 1 else 'queries'}"
    links = plural(len(log.links), "link") + (f" ({kinds})" if relations.keys() - {"link"} else "")
    logger.info("read %s of the log: %s, %s%s", plural(log.rows, "row"), queries, links, "".join(readings))
    if not log.links and (log.joined or readings or counter.is_ubi or (options and options.topics)):
        logger.warning("no row of the log names a document with a weight above 0, so only its queries are used")
    return log if corpus is None else join(log, corpus, quiet=False, is_ubi=counter.is_ubi)


def read_queries(source: Source | QueryLog, options: ReadOptions | None = None) -> list[str]:
    """The queries of any log, in order. Rows that hold a query alone keep their repeats."""
    if isinstance(source, QueryLog):
        return list(source.queries)
    return _read(source, options or ReadOptions(), LinkCounter(needs_documents=False)).queries
