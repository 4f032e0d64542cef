"""`mico-os inspect`."""

import contextlib
import logging
from collections import Counter
from itertools import islice

import click

from mico_os.errors import UsageError
from mico_os.inputs import Corpus, QueryLog, ReadOptions, read_corpus, read_log
from mico_os.inputs.logs.bodies import read_traffic
from mico_os.inputs.messages import plural
from mico_os.inputs.traffic.searches import Traffic
from mico_os.inputs.values import as_text, lookup
from mico_os.records import Json

from ..options.engine import bodies_option, json_option
from ..options.grouped_help import GroupedHelpCommand
from ..options.reading import document_and_log_options
from ..printing.terminal import print_json, print_line, print_table

_LINKS_SHOWN = 5
_DOCUMENTS_FOR_EXAMPLES = 100
_EXAMPLE_CHARACTERS = 60


class _Warnings(logging.Handler):
    """Keeps the readers' warnings, so that the JSON holds them too."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@click.command(cls=GroupedHelpCommand)
@click.option("--docs", multiple=True, metavar="FILE", help="The documents. Repeatable.")
@click.option("--log", multiple=True, metavar="FILE", help="Queries, with the documents they led to. Repeatable.")
@bodies_option
@json_option
@document_and_log_options
def inspect(
    docs: tuple[str, ...], log: tuple[str, ...], bodies: tuple[str, ...], as_json: bool, read: ReadOptions
) -> None:
    """Show how documents, a log and search bodies will be read. It builds nothing.

    The files are read whole, as `index` and `train` read them, so any error that they would meet shows here.
    """
    if not (docs or log or bodies):
        raise UsageError("give the files to inspect: --docs, --log or --bodies")
    warnings, logger = _Warnings(), logging.getLogger("mico_os")
    logger.addHandler(warnings)
    try:
        with read_corpus(docs, read) if docs else contextlib.nullcontext() as corpus:
            found = {} if corpus is None else _describe_corpus(corpus)
            found["log"] = _describe_log(read_log(log, read, corpus=corpus), corpus) if log else None
        found["bodies"] = _describe_traffic(read_traffic(bodies, read)) if bodies else None
    finally:
        logger.removeHandler(warnings)
    if as_json:
        print_json(found | {"warnings": warnings.messages})
        return
    if docs:
        _print_corpus(found)
    if found["log"]:
        _print_log(found["log"])
    if found["bodies"]:
        print_line()
        _print_traffic(found["bodies"])
        print_line()
        print_table(("text",), ([_short(text)] for text in found["bodies"]["first_texts"]))


def _short(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _EXAMPLE_CHARACTERS else text[: _EXAMPLE_CHARACTERS - 3] + "..."


def _describe_corpus(corpus: Corpus) -> Json:
    first = list(islice(corpus, _DOCUMENTS_FOR_EXAMPLES))
    searched = [field.name for field in corpus.text_fields]
    types = dict.fromkeys(searched, "text") | corpus.field_types
    fields = []
    for name in sorted(types, key=lambda name: name != corpus.id_field):
        use = "searched" if name in searched else "id" if name == corpus.id_field else "not searched"
        example = next(filter(None, (as_text(lookup(document.source, name)) for document in first)), "")
        fields.append({"name": name, "use": use, "type": types[name], "example": _short(example)})
    text_fields = list(map(str, corpus.text_fields))
    return {"documents": len(corpus), "id_field": corpus.id_field, "text_fields": text_fields, "fields": fields}


def _describe_log(log: QueryLog, corpus: Corpus | None) -> Json:
    links = log.links[:_LINKS_SHOWN]
    # A link to the wrong document is plain to see only beside that document's text.
    ids = {link.doc_id for link in links}
    linked = islice((document for document in corpus or () if document.id in ids), len(ids))
    texts = {document.id: _short(" ".join(document.texts)) for document in linked}
    return {
        "rows": log.rows,
        "joined": log.joined,
        "queries": len(log.queries),
        "links": len(log.links),
        "columns": list(dict.fromkeys(roles.reading() for roles in log.readings)),
        "unused_columns": list(dict.fromkeys(name for roles in log.readings for name in roles.unused)),
        "first_queries": log.queries[:_LINKS_SHOWN],
        "first_links": [link._asdict() | {"text": texts.get(link.doc_id, "")} for link in links],
        "traffic": _describe_traffic(log.traffic) if log.traffic.searches else None,
    }


def _describe_traffic(traffic: Traffic) -> Json:
    searches = traffic.searches
    return {
        "kinds": traffic.kinds,
        "searches": len(searches),
        "distinct": len({search.json or search.text for search in searches}),
        "indices": dict(Counter(index for search in searches for index in search.indices).most_common()),
        "routed": sum(search.routing is not None for search in searches),
        "fair_sample": traffic.is_fair_sample,
        "left_out": dict(traffic.left_out),
        "first_texts": list(islice(dict.fromkeys(search.text for search in searches if search.text), _LINKS_SHOWN)),
    }


def _print_corpus(found: Json) -> None:
    print_line(f"{plural(found['documents'], 'document')}, with ids from {found['id_field'] or '_id'}.")
    print_line()
    print_table(("field", "use", "type", "example"), (list(field.values()) for field in found["fields"]), left=range(4))


def _print_traffic(traffic: Json) -> None:
    print_line(
        f"Read as: {', '.join(traffic['kinds'])}. Searches: {traffic['searches']:,}, {traffic['distinct']:,} distinct."
    )
    if indices := [f"{name} ({count:,})" for name, count in traffic["indices"].items()]:
        print_line(f"Indices: {', '.join(indices[:_LINKS_SHOWN])}{', ...' * (len(indices) > _LINKS_SHOWN)}.")
    for cause, count in traffic["left_out"].items():
        print_line(f"Left out: {plural(count, 'record')} {cause}.")


def _print_log(log: Json) -> None:
    print_line()
    print_line(f"Log rows: {log['rows']:,}. Distinct queries: {log['queries']:,}. Links: {log['links']:,}.")
    if log["traffic"]:
        _print_traffic(log["traffic"])
    if log["columns"]:
        print_line(f"Columns: {'; '.join(log['columns'])}.")
        print_line(f"Unused columns: {', '.join(log['unused_columns']) or 'none'}.")
    print_line()
    links = [
        (_short(link["query"]), link["doc_id"], link["text"], link["relation"], f"{link['weight']:g}")
        for link in log["first_links"]
    ]
    if links:
        print_table(("query", "document", "its text", "relation", "weight"), links, left=range(4))
    else:
        print_table(("query",), ([_short(query)] for query in log["first_queries"]))
