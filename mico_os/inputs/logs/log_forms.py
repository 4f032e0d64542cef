"""Tells what a log file is: recorded searches, a table, or lines of some form."""

import logging
from collections.abc import Sequence
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs import field_names
from mico_os.inputs.formats.file import File
from mico_os.inputs.formats.text_stream import Text
from mico_os.inputs.logs import line_logs
from mico_os.inputs.options import ReadOptions
from mico_os.inputs.traffic.log_records import looks_like_log_line
from mico_os.inputs.traffic.reader import is_log_record, is_program_log, is_request, json_objects
from mico_os.inputs.values import lookup

logger = logging.getLogger(__name__)

_TITLE_LINES = 10  # the most lines above a header, in a file that is not named as a table
_COLUMNS = (*field_names.QUERY, *field_names.QUERY_ID, *field_names.SURE_DOC_ID, "text")


def _has_columns(row: Any, options: ReadOptions) -> bool:
    """Whether a JSON row names its query or its document outright. A web server's `"query": "q=saw"` does not."""
    if not isinstance(row, dict):
        return False
    if options.doc_id_field not in (None, "none") or (options.query_field and lookup(row, options.query_field)):
        return True
    if any(name in row for name in field_names.UBI):
        return True
    values = (row[name] for name in row if field_names.find(_COLUMNS, [name]))
    texts = (str(value) for value in values if value is not None and not isinstance(value, dict | list))
    return any(text not in ("", "-") and "=" not in text.partition(" ")[0] for text in texts)


def are_searches(rows: Sequence[Any], options: ReadOptions) -> bool:
    """Whether JSON that starts with these rows records whole searches."""
    records = [row for row in rows if isinstance(row, dict)]
    if any(_has_columns(row, options) for row in records):
        return False
    if any(map(is_request, records)):
        return not options.query_field  # that names a path into the rows
    return sum(is_log_record(row, options.query_field) for row in rows) > len(rows) / 2


def is_log_of_a_program(file: File, text: Text, options: ReadOptions) -> bool:
    """A table of queries may have a time in each line too, but it has a header."""
    if options.columns or not is_program_log(text, options.query_field):
        return False
    if file.format == "json":
        return not any(_has_columns(row, options) for row in json_objects(text.first_lines()))
    header = file.header()
    is_named = header and field_names.find([options.query_field or "", *_COLUMNS], filter(None, header.names))
    return not (header and is_named) or looks_like_log_line(" ".join(header.names))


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
    # In a few lines, commas may be chance. But people type a space after theirs.
    lines = text.first_lines()
    is_sure = len(lines) > 3 or (len(lines) > 1 and not any(f"{header.delimiter} " in line for line in lines))
    return header.regular > 0.95 and (bool(header.known) or header.delimiter == "\t" or is_sure)


def text_form(file: File, text: Text, options: ReadOptions, topics: bool) -> str:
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
        if line_logs.may_be_a_short_table(text):
            logger.warning("%s: each whole line is read as a query; if it has columns, use --columns", text.name)
        return "queries"
    if options.topics is not None:
        return "qrels"  # so that the error says what a line of qrels holds
    advice = "Name them with --columns and --delimiter, or use --log-format queries if each line is a query"
    raise InputError(f"{text.name} seems to have columns, but no header names a query. {advice}")
