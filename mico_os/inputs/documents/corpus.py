"""A corpus that has been read and checked once, and can be walked many times."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import chain

from mico_os.inputs.documents.ids_and_texts import make_documents
from mico_os.inputs.documents.spool import Block, Spool
from mico_os.records import Document, TextField, VectorField


@dataclass(eq=False)
class Corpus(AbstractContextManager["Corpus"]):
    """Documents on disk, each id once, in a stable order. `read_corpus` makes one."""

    _spool: Spool
    id_field: str | None
    text_fields: tuple[TextField, ...]
    field_types: dict[str, str]
    lenient_fields: set[str]
    html_fields: Sequence[str]
    vector_field: VectorField | None = None

    def __len__(self) -> int:
        return self._spool.count

    def __iter__(self) -> Iterator[Document]:
        return self.documents_in(self._spool.blocks())

    def documents_in(self, blocks: Iterable[Block]) -> Iterator[Document]:
        fields = self.text_fields, self.html_fields, self.vector_field
        return chain.from_iterable(make_documents(ids, rows, *fields) for ids, rows in blocks)

    def with_digits(self, count: int) -> Iterator[Document]:
        """Every document with so many digits in a row, among some others."""
        return self.documents_in(self._spool.blocks_with_digits(count))

    def ids(self) -> Iterator[str]:
        """The ids alone, which is much quicker than the documents."""
        return chain.from_iterable(self._spool.ids())

    def close(self) -> None:
        self._spool.close()

    def __exit__(self, *error: object) -> None:
        self.close()
