"""A corpus that has been read and checked once, and can be walked many times."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import chain, islice
from typing import NamedTuple

from mico_os.inputs.documents.ids_and_texts import make_documents
from mico_os.inputs.documents.spool import Spool, StoredBlock
from mico_os.inputs.values import zeroed
from mico_os.records import Document, TextField, VectorField

_BLOCKS_PER_STRETCH = 8  # about a megabyte


class Stretch(NamedTuple):
    """Some documents of a corpus, not yet parsed, which is cheap to send to a worker."""

    blocks: list[StoredBlock]
    text_fields: Sequence[TextField]
    html_fields: Sequence[str]
    vector_field: VectorField | None

    def documents(self) -> list[Document]:
        fields = self.text_fields, self.html_fields, self.vector_field
        blocks = map(StoredBlock.parsed, self.blocks)
        return list(chain.from_iterable(make_documents(ids, rows, *fields) for ids, rows in blocks))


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
        return self.documents_in(self._spool.stored_blocks())

    @property
    def size(self) -> int:
        """In bytes."""
        return self._spool.size

    def _stretch(self, blocks: list[StoredBlock]) -> Stretch:
        return Stretch(blocks, self.text_fields, self.html_fields, self.vector_field)

    def stretches(self) -> Iterator[Stretch]:
        blocks = self._spool.stored_blocks()
        return map(self._stretch, iter(lambda: list(islice(blocks, _BLOCKS_PER_STRETCH)), []))

    def documents_in(self, blocks: Iterable[StoredBlock]) -> Iterator[Document]:
        return chain.from_iterable(self._stretch([block]).documents() for block in blocks)

    def with_digits(self, count: int) -> Iterator[Document]:
        """Every document with so many digits in a row, among some others."""
        return self.documents_in(each for each in self._spool.stored_blocks() if b"0" * count in zeroed(each.rows))

    def ids(self) -> Iterator[str]:
        """The ids alone, which is much quicker than the documents."""
        return chain.from_iterable(self._spool.ids())

    def close(self) -> None:
        self._spool.close()

    def __exit__(self, *error: object) -> None:
        self.close()
