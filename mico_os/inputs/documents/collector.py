"""Gathers batches of documents on disk, then settles their types and drops the rows that later ones replace."""

import contextlib
import logging
from array import array
from collections.abc import Iterable, Iterator
from itertools import compress, islice
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs import field_names
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Batch, Records, Table
from mico_os.inputs.documents.column_types import Columns, ColumnType
from mico_os.inputs.documents.corpus import Corpus
from mico_os.inputs.documents.field_choice import choose_id_field, choose_text_fields
from mico_os.inputs.documents.ids_and_texts import identify, tidy
from mico_os.inputs.documents.json_fields import Survey, warn_of_disguised_values
from mico_os.inputs.documents.markup import is_html, original_of, strip_markup, stripped_in
from mico_os.inputs.documents.spool import Block, Spool
from mico_os.inputs.documents.table_documents import typed, with_rows_joined
from mico_os.inputs.field_names import find, fold, missing, parents
from mico_os.inputs.formats.actions import ACTION, is_more_than_a_document, whole_documents
from mico_os.inputs.messages import listed, plural, shown
from mico_os.inputs.options import Layout, ReadOptions
from mico_os.inputs.values import METADATA, composed, has_loose_accents
from mico_os.records import Json, TextField

logger = logging.getLogger(__name__)

_USUAL = frozenset((*field_names.ID, *field_names.TEXT))


class Collector:
    def __init__(self, options: ReadOptions, like: Layout | None, bad: BadRows) -> None:
        self._options, self._like, self._bad = options, like, bad
        self.spool = Spool()
        # Two hashes stand in for each id: 16 bytes a document, and no collision in practice.
        self._hashes = array("q"), array("q")
        self._headers: list[list[str] | None] = []  # for each block; None where it holds JSON
        self._survey = Survey()
        self._id_field: str | None = None
        self._keys_by_file: dict[str, dict[str, None]] = {}
        self._verbatim = False
        self._as_written = bool(like and like.as_written)
        self._changes = like.changes if like else None
        self._has_actions = False
        self._merged: set[int] = set()  # the hashes of ids that came with doc_as_upsert
        known_text = [field.name for field in like.text_fields] if like else []
        asked_text = [TextField.parse(spec).name for spec in options.text_fields]
        self._text = field_names.folded(asked_text or known_text or field_names.TEXT)
        known = [*like.field_types, *known_text, like.id_field] if like else []
        self._known = {fold(name): name for name in known if name}
        self._spellings = {fold(name): name for name in (*asked_text, options.id_field) if name} | self._known
        self._columns = Columns(options, like.field_types if like else {})

    def __len__(self) -> int:
        return len(self._hashes[0])

    def add(self, batch: Batch) -> None:
        if isinstance(batch, Table):
            batch.header = self._respell(batch.header)
        elif batch.ids is not None:
            unusual = list(map(is_more_than_a_document, batch.rows))
            self._has_actions |= any(unusual)
            if not self._changes:
                pairs = compress(zip(batch.ids, batch.rows, strict=True), unusual)
                self._merged.update(hash(str(key)) for key, row in pairs if row[ACTION]["kind"] == "merge")
                if not (batch := whole_documents(batch, self._bad)).rows:
                    return
        if not self:
            first = batch.records() if isinstance(batch, Table) else batch
            self._id_field = choose_id_field(first, self._options, self._like, table=first is not batch)
        ids, rows = self._take_table(batch) if isinstance(batch, Table) else self._take_records(batch)
        if ids:
            self._store(ids, rows)
            self._headers.append(batch.header if isinstance(batch, Table) else None)

    def _store(self, ids: list[str], rows: list[Any]) -> None:
        self.spool.append(ids, rows)
        self._hashes[0].extend(map(hash, ids))
        self._hashes[1].extend([hash(key + "\0") for key in ids])

    def _respell(self, header: list[str]) -> list[str]:
        """Each column in the spelling of the index, of a flag or of an earlier file. Usual names go in lower case."""
        spelled: list[str] = []
        taken = set(header)
        for name in header:
            usual = name.lower() if name.lower() in _USUAL else name
            known = self._spellings.setdefault(fold(name), usual)
            spelled.append(name if known in taken else known)
            taken.add(known)
        if field_names.is_mico_header(header):
            # The MICO authors' files are a log and a corpus in one. A blank name drops a column of the log.
            return ["", *spelled[1:3], "", ""]
        return spelled

    def _take_records(self, batch: Records) -> tuple[list[str], list[Json]]:
        ids, rows = identify(batch, self._id_field, bool(self._options.id_field), self._bad)
        self._verbatim |= batch.verbatim
        keys = dict.fromkeys(sorted(set().union(*rows)))
        if self._known and not batch.verbatim:
            for key in keys:
                if (known := self._known.get(fold(key), key)) not in keys:
                    rows = [{known if name == key else name: value for name, value in row.items()} for row in rows]
        if not METADATA.isdisjoint(keys):
            tidy(rows, [])
        self._survey.add(rows)
        if not (batch.verbatim or self._as_written):
            tidy(rows, [path for path in self._survey.fields if fold(path) in self._text])
        self._note_keys(batch, keys)
        return ids, rows

    def _note_keys(self, batch: Batch, keys: dict[str, None]) -> None:
        seen = self._keys_by_file.setdefault(batch.origin.name, {})
        if len(seen) < 1000:
            seen |= keys

    def _take_table(self, table: Table) -> tuple[list[str], list[Any]]:
        id_column = find([self._id_field or "_id", *(() if self._id_field else ("id",))], table.header)
        if id_column is None:
            what = f"column {shown(self._id_field or 'id')}"
            raise missing(table.origin.name, what, table.header, "All files must name the id alike")
        at = table.header.index(id_column)
        if not all(row[at] for row in table.rows):
            for number, row in zip(table.numbers, table.rows, strict=True):
                if not row[at]:
                    record = dict(zip(table.header, row, strict=True))
                    self._bad.add(table.origin, number, f"the id in column {shown(id_column)} is empty", record)
            table.numbers = [number for number, row in zip(table.numbers, table.rows, strict=True) if row[at]]
            table.rows = [row for row in table.rows if row[at]]
        for name, cells in zip(table.header, zip(*table.rows, strict=True), strict=False):
            if name and name not in METADATA and (field := self._survey.field(name)):
                field.kinds["cell"] += len(cells) - cells.count("")
                field.sample(cells)
                if name != id_column and fold(name) not in self._text:
                    self._columns.add(table, name, cells)
        self._note_keys(table, dict.fromkeys(table.header))
        for row in () if self._as_written else table.rows:
            if has_loose_accents("".join(row)):
                row[:] = [cell if column == at else composed(cell) for column, cell in enumerate(row)]
        return [row[at] for row in table.rows], table.rows

    def finish(self, where: str, *, read_html: bool) -> Corpus:
        id_field = None if self._id_field in METADATA else self._id_field
        text_fields = choose_text_fields(self._survey, where, id_field, self._options, self._like)
        searched = {field.name for field in text_fields}
        if not self._like:
            self._check_each_file_has(searched)
        columns = self._columns.types(searched)
        types, lenient = self._field_types(columns, searched, id_field)
        fields = [(name, self._survey.fields[name]) for name, _ in text_fields if name in self._survey.fields]
        all_have_text = any(field.scalars >= len(self) for _, field in fields)
        html = stripped_in(self._like) if self._like and self._changes else []
        if read_html and not self._changes and (html := [name for name, field in fields if is_html(field.samples)]):
            logger.info(
                "the HTML in %s is stored as its text, and as it was in %s",
                listed(html),
                listed(map(original_of, html)),
            )
            types = dict.fromkeys(map(original_of, html), "keyword") | types
        if html or any(self._headers):
            self._rewrite(self._documents(self.spool, columns, searched, html))
        if not (self._changes == "merge" or (self._changes and self._has_actions)):
            self._drop_replaced_rows(where)
        corpus = Corpus(self.spool, len(self), id_field, text_fields, types, lenient)
        if not (self._changes or all_have_text):
            self._warn_of_empty_documents(corpus)
        return corpus

    def _documents(
        self, draft: Spool, columns: dict[str, ColumnType], searched: set[str], html: list[str]
    ) -> Iterator[Block]:
        pairs = zip(draft.blocks(), self._headers, strict=True)
        blocks: Iterable[Block] = (
            (ids, typed(header, rows, columns) if header else rows) for (ids, rows), header in pairs
        )
        if all(self._headers) and self._changes != "merge":
            blocks = with_rows_joined(blocks, searched)
        for ids, rows in blocks:
            strip_markup(rows, html)
            yield ids, rows

    def _warn_of_empty_documents(self, corpus: Corpus) -> None:
        searched = [field.name for field in corpus.text_fields]
        empty = (document.id for document in corpus if not any(document.texts))
        if first := next(empty, None):
            count = plural(1 + sum(1 for _ in empty), "document")
            logger.warning("%s without text in %s, such as %s", count, listed(searched), shown(first))

    def _check_each_file_has(self, searched: set[str]) -> None:
        """A log that lies in the documents' folder must not replace them with empty ones."""
        for name, keys in self._keys_by_file.items():
            if not any(key in keys for path in searched for key in (path, *parents(path))):
                raise missing(name, f"text field ({listed(sorted(searched))})", keys, "Name only files of documents")

    def _field_types(
        self, columns: dict[str, ColumnType], searched: set[str], id_field: str | None
    ) -> tuple[dict[str, str], set[str]]:
        known = self._like.field_types if self._like else {}
        types, lenient = {}, set()
        texts = {*searched, ACTION}
        around_texts = {parent for path in texts for parent in parents(path)}
        for path, field in self._survey.leaves().items():
            if path in around_texts or not texts.isdisjoint([path, *parents(path)]):
                continue
            cells = field.kinds.pop("cell", 0)
            kinds = {columns[path].name if path in columns else "keyword"} if cells else set()
            if field.scalars or not cells:
                kinds.add(field.type())
            types[path] = known.get(path) or (
                "double" if kinds == {"long", "double"} else "keyword" if len(kinds) > 1 else kinds.pop()
            )
            if path == id_field:
                types[path] = "keyword"
            elif types[path] == "keyword":
                if not cells and path not in known and not self._verbatim:
                    warn_of_disguised_values(path, field)
            elif (path in columns and columns[path].lenient) or (field.kinds["blank"] and types[path] != "boolean"):
                lenient.add(path)
        return types, lenient

    def _drop_replaced_rows(self, where: str) -> None:
        """Of the rows with the same id, the last one stays."""
        import numpy as np

        first, second = (np.frombuffer(hashes, np.int64) for hashes in self._hashes)
        ordered = np.sort(first)
        if not (ordered[1:] == ordered[:-1]).any():
            return
        order = np.lexsort((second, first))
        keep = np.ones(len(first), np.bool_)
        keep[order[:-1][(ordered[1:] == ordered[:-1]) & (np.diff(second[order]) == 0)]] = False
        if not self._merged.isdisjoint(compress(self._hashes[0], ~keep)):
            raise InputError(f"{where} updates a document that it also holds: give the updates to `mico-os update`")
        logger.warning("%s replaced by a later row with the same id", plural(len(self) - int(keep.sum()), "row"))
        flags = iter(keep.tobytes())
        blocks = ((ids, rows, list(islice(flags, len(ids)))) for ids, rows in self.spool.blocks())
        self._rewrite((list(compress(ids, kept)), list(compress(rows, kept))) for ids, rows, kept in blocks)

    def _rewrite(self, blocks: Iterable[Block]) -> None:
        """Replaces the documents with `blocks`, which may be read from them."""
        with contextlib.closing(self.spool):
            self.spool, self._hashes = Spool(), (array("q"), array("q"))
            for ids, rows in blocks:
                self._store(ids, rows)
