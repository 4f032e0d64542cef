"""Reads a query log from any source."""

import logging
from collections import Counter

from mico_os.errors import InputError
from mico_os.inputs import field_names
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.documents.corpus import Corpus
from mico_os.inputs.formats.file import File
from mico_os.inputs.formats.python_objects import read_objects
from mico_os.inputs.formats.text_stream import Text
from mico_os.inputs.logs import line_logs
from mico_os.inputs.logs.column_roles import wanted_names
from mico_os.inputs.logs.corpus_join import join
from mico_os.inputs.logs.pair_rows import RowReader
from mico_os.inputs.logs.query_log import LinkCounter, QueryLog
from mico_os.inputs.messages import plural
from mico_os.inputs.options import ReadOptions
from mico_os.inputs.sources import Source, beir_queries_beside, resolve

logger = logging.getLogger(__name__)

_TITLE_LINES = 10  # the most lines above a header, in a file that is not named as a table


def _is_table(file: File, text: Text, options: ReadOptions) -> bool:
    """Whether the text has a header, or columns that need one. Otherwise each line is a query."""
    header = file.header()
    if header is None or options.columns:
        return True
    if file.format in ("csv", "tsv"):
        return bool(header.known) or (len(header.names) > 1 and header.regular > 0.5)
    if header.first_line - text.comment_lines() > (_TITLE_LINES if header.known else 0):
        return False
    if len(header.names) == 1:
        return field_names.find([options.query_field or "", *field_names.SURE_QUERY], header.names) is not None
    if header.known > 1:
        return header.regular > 0.5
    is_long = len(line_logs.first_lines(text)) > 3
    return header.regular > 0.95 and (bool(header.known) or header.delimiter == "\t" or is_long)


def _text_form(file: File, text: Text, options: ReadOptions, topics: bool) -> str:
    """One of the forms in `line_logs`, or "rows"."""
    if line_logs.looks_like_tagged_topics(text):
        return "tagged"
    header = file.header()
    if header and header.known < 2 and not options.columns:
        if topics:
            return "numbered"
        if line_logs.looks_like_qrels(text):
            return "qrels"
        if line_logs.looks_like_numbered_queries(text):
            logger.warning("%s: left out the number before each query; --log-format queries keeps it", text.name)
            return "numbered"
    if _is_table(file, text, options):
        return "rows"
    if not line_logs.looks_like_columns(text):
        return "queries"
    if options.topics is not None:
        return "qrels"  # so that the error says what a line of qrels holds
    advice = "Name them with --columns and --delimiter, or use --log-format queries if each line is a query"
    raise InputError(f"{text.name} seems to have columns, but no header names a query. {advice}")


def _read_file(path: str, options: ReadOptions, counter: LinkCounter, bad: BadRows, *, topics: bool) -> None:
    form = None if topics else options.log_format
    file = File(path, form, wanted_names(options), options)
    if file.text and not form and file.format != "json":
        form = _text_form(file, file.text, options, topics)
    if file.text and form in line_logs.FORMS:
        line_logs.read_lines(file.text, "cells" if form == "queries" and file.format == "csv" else form, counter, bad)
        return
    keys = field_names.folded(field_names.QUERY, field_names.QUERY_ID, field_names.UBI, [options.query_field, "text"])
    RowReader(options, counter, bad, topics=topics).read(file.batches(keys, bad, expect_many=False))


def _read(source: Source, options: ReadOptions, counter: LinkCounter) -> QueryLog:
    inputs = resolve(source, options, log=True)
    topics = list(dict.fromkeys(filter(None, map(beir_queries_beside, inputs.paths))))
    if options.topics is not None:
        topics = resolve(options.topics, options, log=True).paths
    with BadRows(options) as bad:
        for path in dict.fromkeys([*topics, *inputs.paths]):
            _read_file(path, options, counter, bad, topics=path in topics)
        RowReader(options, counter, bad, topics=False).read(read_objects(inputs.objects, inputs.name, bad))
    log = counter.finish(inputs.name)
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
    if not log.links and (log.joined or readings or counter.is_ubi):
        logger.warning("no row of the log names a document with a weight above 0, so only its queries are used")
    return log if corpus is None else join(log, corpus, quiet=False, is_ubi=counter.is_ubi)


def read_queries(source: Source | QueryLog, options: ReadOptions | None = None) -> list[str]:
    """The queries of any log, in order. Rows that hold a query alone keep their repeats."""
    if isinstance(source, QueryLog):
        return list(source.queries)
    return _read(source, options or ReadOptions(), LinkCounter(needs_documents=False)).queries
