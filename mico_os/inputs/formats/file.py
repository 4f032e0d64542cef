"""Opens one file, and reads it in the format that its content and name show."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

from mico_os.errors import InputError
from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Records
from mico_os.inputs.formats import parquet, workbook
from mico_os.inputs.formats.envelopes import unwrap
from mico_os.inputs.formats.json_rows import looks_like_json, read_json
from mico_os.inputs.formats.python_objects import read_objects
from mico_os.inputs.formats.table_header import Header, column_names, find_header
from mico_os.inputs.formats.table_rows import read_table
from mico_os.inputs.formats.text_stream import Text, name_of, read_bytes
from mico_os.inputs.options import ReadOptions
from mico_os.inputs.sources import format_by_name

_XML = re.compile(r"\s*(<\?xml|<!doctype|<!--|<[a-z][\w:.-]*(\s[^<>]*)?>\s*<\w)", re.IGNORECASE)


class File:
    """`wanted` holds the folded names by which a header is recognised."""

    def __init__(self, path: str, asked: str | None, wanted: frozenset[str], options: ReadOptions) -> None:
        self._path, self._wanted, self._options = path, wanted, options
        start = next(rest := read_bytes(path), b"")
        self._pieces = chain([start], rest)
        self.text: Text | None = None  # None for Parquet
        self.format = asked or format_by_name(path)
        if start.startswith(workbook.MAGIC):
            self.text, self.format = Text(name_of(path), workbook.sheet_text(path, self._pieces, wanted), None), "tsv"
            self._options = replace(options, delimiter=workbook.DELIMITER, quoting="none")
        elif asked != "parquet" and not (start.startswith(parquet.MAGIC) and b"\0" in start):
            self.text = Text(name_of(path), self._pieces, options.encoding)
            self.format = "json" if not asked and looks_like_json(self.text.head) else self.format

    def header(self) -> Header | None:
        assert self.text
        if _XML.match(self.text.head):
            raise InputError(f"{self.text.name} is XML or HTML. XML is not read; convert it to CSV or JSON")
        return find_header(self.text, self._wanted, self._options, "\t" if self.format == "tsv" else ",")

    def json_batches(self, bad: BadRows) -> Iterator[Records] | None:
        """The values as they stand in the file. None if it is not JSON."""
        is_json = self.text and self.format == "json" and not _XML.match(self.text.head)
        return read_json(self.text, bad) if self.text and is_json else None

    def batches(self, keys: frozenset[str], bad: BadRows, *, expect_many: bool) -> Iterator[Records]:
        """`keys` and `expect_many` are for `unwrap`."""
        if self.format == "parquet" or self.text is None:
            return read_objects(parquet.parquet_rows(self._path, self._pieces), name_of(self._path), bad)
        if values := self.json_batches(bad):
            return unwrap(values, keys, bad, expect_many=expect_many)
        if not (header := self.header()):
            return iter(())
        return read_table(self.text, header, column_names(self.text.name, header, self._wanted), self._options, bad)
