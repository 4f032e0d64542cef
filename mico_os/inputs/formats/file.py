"""Opens one file, and reads it in the format that its content and name show."""

from collections.abc import Iterator
from itertools import chain

from mico_os.inputs.bad_rows import BadRows
from mico_os.inputs.batches import Batch
from mico_os.inputs.formats.envelopes import unwrap
from mico_os.inputs.formats.json_rows import looks_like_json, read_json
from mico_os.inputs.formats.parquet import MAGIC, parquet_rows
from mico_os.inputs.formats.python_objects import read_objects
from mico_os.inputs.formats.table_header import Header, column_names, find_header
from mico_os.inputs.formats.table_rows import read_table
from mico_os.inputs.formats.text_stream import Text, name_of, read_bytes
from mico_os.inputs.options import ReadOptions
from mico_os.inputs.sources import format_by_name


class File:
    """`wanted` holds the folded names by which a header, or a record, is recognised."""

    def __init__(self, path: str, asked: str | None, wanted: frozenset[str], options: ReadOptions) -> None:
        self._path, self._wanted, self._options = path, wanted, options
        self._pieces = read_bytes(path)
        self._start = next(self._pieces, b"")
        self.text: Text | None = None
        self.format = asked or format_by_name(path)
        if asked == "parquet" or (self._start.startswith(MAGIC) and b"\0" in self._start):
            self.format = "parquet"
            return
        self.text = Text(name_of(path), self._start, self._pieces, options.encoding)
        if not asked and looks_like_json(self.text.head):
            self.format = "json"

    def header(self) -> Header | None:
        assert self.text
        return find_header(self.text, self._wanted, self._options, "\t" if self.format == "tsv" else ",")

    def batches(self, bad: BadRows) -> Iterator[Batch]:
        if self.format == "parquet" or self.text is None:
            rows = parquet_rows(self._path, chain([self._start], self._pieces))
            return read_objects(rows, name_of(self._path), bad)
        if self.format == "json":
            return unwrap(read_json(self.text, bad), self._wanted, bad)
        header = self.header()
        return (
            read_table(self.text, header, column_names(self.text.name, header, self._wanted), self._options, bad)
            if header
            else iter(())
        )
