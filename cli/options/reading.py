"""The flags that say how to read documents and logs. A command receives them all as `read: ReadOptions`."""

import functools
from typing import Any

import click

from mico_os.inputs.options import (
    DATE_ORDERS,
    DECIMAL_MARKS,
    DOCS_FORMATS,
    LOG_FORMATS,
    QUOTING,
    VECTOR_SPACES,
    ReadOptions,
)

from .grouped_help import Command, Flags, with_option_group

BAD_ROWS_FILE = "mico-os-bad-rows.jsonl"


def _weights(context: click.Context, parameter: click.Parameter, specs: tuple[str, ...]) -> dict[str, float]:
    weights = {}
    for spec in specs:
        action, _, weight = spec.rpartition("=")
        try:
            weights[action] = float(weight)
        except ValueError:
            action = ""
        if not action:
            raise click.BadParameter(f"{spec!r} must be an action and a number, such as purchase=10")
    return weights


_DOCUMENTS: dict[str, dict[str, Any]] = {
    "--id-field": {"metavar": "NAME", "help": "Field that holds a document's id, if not a usual name."},
    "--text-field text_fields": {
        "metavar": "NAME[^WEIGHT]",
        "multiple": True,
        "help": "Field to search, such as title^2 or meta.summary. Repeatable. Default: all usual names.",
    },
    "--vector-field": {"metavar": "NAME", "help": "Field that holds a document's vector. Default: the mapping's."},
    "--vector-space": {"type": click.Choice(VECTOR_SPACES), "help": "How vectors are compared. Default: cosine."},
    "--docs-format": {"type": click.Choice(DOCS_FORMATS), "help": "Format of the documents. Default: detected."},
    "--date-order": {"type": click.Choice(DATE_ORDERS), "help": "Whether 01/02/2024 starts with day or month."},
}
_LOGS: dict[str, dict[str, Any]] = {
    "--query-field": {"metavar": "NAME", "help": "Log column or URL parameter with the query, if not a usual name."},
    "--doc-id-field": {
        "metavar": "NAME",
        "help": "Log column that holds the document's id, if not a usual name; 'none' for queries alone.",
    },
    "--count-field": {"metavar": "NAME", "help": "Log column that says how often a pair occurred."},
    "--grade-field": {"metavar": "NAME", "help": "Log column with a relevance grade; 0 is no link."},
    "--relation-field": {"metavar": "NAME", "help": "Log column that names the action, such as click."},
    "--action-weight action_weights": {
        "metavar": "ACTION=WEIGHT",
        "multiple": True,
        "callback": _weights,
        "help": "Weight of an action in the log, such as purchase=10; 0 leaves it out. Repeatable.",
    },
    "--beir-split": {
        "metavar": "NAME",
        "help": "Split to read from a BEIR folder. Default: train, or test for queries to measure on.",
    },
    "--topics": {"metavar": "FILE", "help": "TREC topics: the text of the queries that a qrels file numbers."},
    "--log-format": {"type": click.Choice(LOG_FORMATS), "help": "Format of the log. Default: detected."},
}
_FILES: dict[str, dict[str, Any]] = {
    "--encoding": {"metavar": "NAME", "help": "Encoding of files that are not Unicode, such as cp1251."},
    "--delimiter": {"metavar": "CHAR", "help": "Character between cells, or 'tab'. Default: detected."},
    "--quoting": {"type": click.Choice(QUOTING), "help": 'Whether " encloses cells. Default: detected.'},
    "--columns": {"metavar": "A,B,...", "default": "", "help": "Column names for a table that has no header."},
    "--decimal-mark": {"type": click.Choice(DECIMAL_MARKS), "help": "Decimal mark in tables. Default: detected."},
    "--skip-bad": {"is_flag": True, "help": f"Go on past bad rows, and write them to {BAD_ROWS_FILE}."},
    "--bad-rows": {"metavar": "FILE", "help": "Like --skip-bad, but write them to this file."},
}


def _add(flags: Flags, command: Command) -> Command:
    names = [declaration.split()[-1].removeprefix("--").replace("-", "_") for declaration in flags]

    @functools.wraps(command)
    def with_read_options(*arguments: Any, **values: Any) -> Any:
        chosen = {name: values.pop(name) for name in names}
        chosen["skip_bad"] = chosen.pop("bad_rows") or (BAD_ROWS_FILE if chosen["skip_bad"] else None)
        chosen["columns"] = chosen["columns"] or ()
        return command(*arguments, read=ReadOptions(**chosen), **values)

    return with_option_group(with_read_options, "Reading files", flags)


def document_options(command: Command) -> Command:
    return _add(_DOCUMENTS | _FILES, command)


def log_options(command: Command) -> Command:
    return _add(_LOGS | _FILES, command)


def document_and_log_options(command: Command) -> Command:
    return _add(_DOCUMENTS | _LOGS | _FILES, command)
