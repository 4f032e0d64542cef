"""A corpus that has been read once, and can be walked many times."""

from collections.abc import Iterator

from mico_os.inputs.options import Layout
from mico_os.records import Document, TextField


class Corpus:
    def __init__(self, documents: list[Document], layout: Layout) -> None:
        self._documents = documents
        self.layout = layout
        self.id_field: str | None = layout.id_field
        self.text_fields: tuple[TextField, ...] = layout.text_fields
        self.field_types: dict[str, str] = dict(layout.field_types)
        self.lenient_fields: set[str] = set()

    def __len__(self) -> int:
        return len(self._documents)

    def __iter__(self) -> Iterator[Document]:
        return iter(self._documents)

    def batches(self, size: int) -> Iterator[list[Document]]:
        for start in range(0, len(self), size):
            yield self._documents[start : start + size]

    def close(self) -> None:
        pass

    def __enter__(self) -> "Corpus":
        return self

    def __exit__(self, *error: object) -> None:
        self.close()
