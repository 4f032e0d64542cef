"""Reads clean JSON Lines, CSV and TSV, in memory."""

import csv
import gzip
import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import orjson

from mico_os.errors import InputError
from mico_os.inputs.corpus import Corpus
from mico_os.inputs.options import Layout, ReadOptions
from mico_os.records import Document, Json, Link, TextField

Source = str | os.PathLike[str] | Iterable[Any]


@dataclass
class QueryLog:
    links: list[Link]
    queries: list[str]
    rows: int
    joined: int


def _rows(source: Source) -> Iterator[Any]:
    for item in [source] if isinstance(source, str | os.PathLike) else source:
        if not (isinstance(source, str | os.PathLike | tuple) and isinstance(item, str | os.PathLike)):
            yield item
            continue
        if item != "-" and not os.path.isfile(item):
            raise InputError(f"{item}: no such file")
        data = sys.stdin.buffer.read() if item == "-" else Path(item).read_bytes()
        lines = (gzip.decompress(data) if data[:2] == b"\x1f\x8b" else data).decode().strip().split("\n")
        if lines[0].startswith("{"):
            yield from map(orjson.loads, lines)
        elif "\t" in lines[0]:
            yield from csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE)
        elif ".csv" in str(item):
            yield from csv.DictReader(lines)
        else:
            yield from filter(None, lines)


def as_id(value: object) -> str:
    return str(value)


def read_documents(documents: Iterable[Any], like: Layout) -> list[Document]:
    read = []
    for row in documents:
        key, source = row if isinstance(row, tuple) else (row.get(like.id_field, row.get("id", row.get("_id"))), row)
        if key is None:
            raise InputError("a document has no id")
        texts = tuple(str(source.get(field.name) or "") for field in like.text_fields)
        read.append(Document(as_id(key), texts, {name: value for name, value in source.items() if name != "_id"}))
    return read


def read_corpus(source: Source, options: ReadOptions | None = None, *, like: Layout | None = None) -> Corpus:
    if isinstance(source, Corpus):
        return source
    options, rows = options or ReadOptions(), list(_rows(source))
    if not rows:
        raise InputError("there are no documents")
    sample: Json = {}
    for row in rows[:1000]:
        sample |= row[1] if isinstance(row, tuple) else row
    id_field = options.id_field or (like and like.id_field) or ("id" if "id" in sample else None)
    usual = tuple(TextField(name) for name in ("title", "name", "text", "description", "body") if name in sample)
    fields = tuple(map(TextField.parse, options.text_fields)) or (like.text_fields if like else usual)
    kinds = {str: "keyword", int: "long", float: "double", bool: "boolean"}
    types = {name: kinds[type(v)] for name, v in sample.items() if type(v) in kinds and name not in dict(fields)}
    types.pop("_id", None)
    layout = Layout(id_field, fields, types | ({id_field: "keyword"} if id_field else {}))
    return Corpus(list({document.id: document for document in read_documents(rows, layout)}.values()), layout)


def _pairs(source: Source, options: ReadOptions) -> Iterator[tuple[str, Any]]:
    for row in _rows(source):
        if isinstance(row, dict):
            yield row[options.query_field or "query"], row.get(options.doc_id_field or "doc_id")
        else:
            yield (row, None) if isinstance(row, str) else (row[0], row[1])


def read_log(
    source: Source | QueryLog, options: ReadOptions | None = None, *, corpus: Corpus | None = None
) -> QueryLog:
    if not isinstance(source, QueryLog):
        pairs = list(_pairs(source, options or ReadOptions()))
        links = [Link(query, as_id(doc)) for query, doc in pairs if doc is not None]
        source = QueryLog(links, list(dict.fromkeys(query for query, _ in pairs)), len(pairs), len(links))
    if corpus is None:
        return source
    ids = {document.id for document in corpus}
    links = [link for link in source.links if link.doc_id in ids]
    if source.links and not links:
        raise InputError("no row of the log joined the corpus")
    return QueryLog(links, source.queries, source.rows, len(links))


def read_queries(source: Source, options: ReadOptions | None = None) -> list[str]:
    return read_log(source, options).queries
