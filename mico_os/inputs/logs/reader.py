"""Reads a query log from any source."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator

from mico_os.errors import InputError
from mico_os.inputs import field_names
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Batch, Records
from mico_os.inputs.documents.corpus import Corpus
from mico_os.inputs.formats.actions import whole_documents
from mico_os.inputs.formats.file import File
from mico_os.inputs.formats.python_objects import read_objects
from mico_os.inputs.logs import line_logs
from mico_os.inputs.logs.column_roles import wanted_names
from mico_os.inputs.logs.corpus_join import join
from mico_os.inputs.logs.pair_rows import RowReader
from mico_os.inputs.logs.query_log import QueryLog, Tally
from mico_os.inputs.messages import plural
from mico_os.inputs.options import ReadOptions
from mico_os.inputs.sources import Source, beir_queries_beside, resolve

logger = logging.getLogger(__name__)

_TITLE_LINES = 10  # the most lines above a header, in a file that is not named as a table


def _is_table(file: File, options: ReadOptions) -> bool:
    """Whether the text has a header, or columns that need one. Otherwise each line is a query."""
    header = file.header()
    if header is None or options.columns:
        return True
    assert file.text
    lines = len(line_logs.first_lines(file.text))
    if file.format in ("csv", "tsv"):
        return bool(header.known) or (len(header.names) > 1 and header.regular > 0.5)
    if header.first_line > (_TITLE_LINES if header.known else 0):
        return False
    if len(header.names) == 1:
        return field_names.find([options.query_field or "", *field_names.SURE_QUERY], header.names) is not None
    if header.known > 1:
        return header.regular > 0.5
    return header.regular > 0.95 and (bool(header.known) or header.delimiter == "\t" or lines > 3)


def _text_form(file: File, options: ReadOptions, topics: bool) -> str:
    assert file.text
    if line_logs.looks_like_tagged_topics(file.text):
        return "tagged topics"
    header = file.header()
    if header and header.known < 2 and not options.columns:
        name = os.path.basename(file.text.name).lower()
        if topics or (line_logs.looks_like_numbered_queries(file.text) and ("topic" in name or "queries" in name)):
            return "numbered queries"
        if line_logs.looks_like_qrels(file.text):
            return "qrels"
    return "rows" if _is_table(file, options) else "queries"


def _rows(batches: Iterable[Batch], bad: BadRows) -> Iterator[Batch]:
    whole = (whole_documents(batch, bad) if isinstance(batch, Records) else batch for batch in batches)
    return (batch for batch in whole if batch.rows)


def _read_file(path: str, options: ReadOptions, tally: Tally, bad: BadRows, *, topics: bool, documents: bool) -> None:
    asked = None if topics else options.log_format
    file = File(path, asked, wanted_names(options), options)
    form = asked or "rows"
    if file.text and not asked and file.format not in ("json", "parquet"):
        form = _text_form(file, options, topics)
    if file.text and form == "queries":
        line_logs.read_query_lines(file.text, tally, bad, quoted=file.format == "csv")
    elif file.text and form == "qrels":
        line_logs.read_qrels(file.text, tally, bad)
    elif file.text and form == "numbered queries":
        line_logs.read_numbered_queries(file.text, tally, bad)
    elif file.text and form == "tagged topics":
        line_logs.read_tagged_topics(file.text, tally, bad)
    else:
        RowReader(options, tally, bad, topics=topics, need_documents=documents).read(_rows(file.batches(bad), bad))


def _read(source: Source, options: ReadOptions, tally: Tally, *, documents: bool) -> QueryLog:
    inputs = resolve(source, options, log=True)
    topics = list(dict.fromkeys(filter(None, map(beir_queries_beside, inputs.paths))))
    if options.topics is not None:
        topics = resolve(options.topics, options, log=True).paths
    with BadRows(options) as bad:
        for path in dict.fromkeys([*topics, *inputs.paths]):
            _read_file(path, options, tally, bad, topics=path in topics, documents=documents)
        if inputs.objects is not None:
            reader = RowReader(options, tally, bad, topics=False, need_documents=documents)
            reader.read(_rows(read_objects(inputs.objects, inputs.name, bad), bad))
    log = tally.finish(inputs.name)
    if not log.queries and (inputs.paths or log.rows or bad.count):
        once = "; it can serve as the documents or as the log, but not as both" if inputs.paths == ["-"] else ""
        raise InputError(f"{inputs.name} holds no queries{once if not log.rows else ''}")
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
    tally = Tally()
    log = _read(source, options or ReadOptions(), tally, documents=True)
    if not log.queries:
        return log
    relations = Counter(link.relation for link in log.links)
    kinds = " (" + ", ".join(f"{count:,} {name}" for name, count in relations.most_common(8)) + ")"
    logger.info(
        "read %s of the log: %s distinct %s, %s%s%s",
        *(plural(log.rows, "row"), f"{len(log.queries):,}", "query" if len(log.queries) == 1 else "queries"),
        *(plural(len(log.links), "link"), kinds if relations.keys() - {"link"} else ""),
        "".join(f"; {reading}" for reading in tally.readings),
    )
    if not log.links and (log.joined or tally.readings or tally.is_ubi):
        logger.warning("no row of the log names a document with a weight above 0, so only its queries are used")
    return log if corpus is None else join(log, corpus, quiet=False, is_ubi=tally.is_ubi)


def read_queries(source: Source | QueryLog, options: ReadOptions | None = None) -> list[str]:
    """The queries of any log, in order. Rows that hold a query alone keep their repeats."""
    if isinstance(source, QueryLog):
        return list(source.queries)
    return _read(source, options or ReadOptions(), Tally(keep_repeats=True), documents=False).queries
