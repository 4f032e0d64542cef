"""The documents of an index as they were written, kept on disk while their parsed forms are trained on and placed."""

import tempfile
from collections.abc import Iterable, Iterator

from mico_os.engines.verbatim import Original, parsed
from mico_os.records import Document, Json


class Originals:
    """`renamed` says that the corpus takes its ids from a field, and not from the index."""

    def __init__(self, renamed: bool = False) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self.renamed = renamed
        self.count = 0

    def keeping(self, originals: Iterable[Original]) -> Iterator[tuple[str, Json]]:
        for original in originals:
            self._file.write(original.line())
            self.count += 1
            yield original.id, parsed(original.source)

    def __iter__(self) -> Iterator[Original]:
        self._file.seek(0)
        return map(Original.of_line, self._file)

    def find(self, originals: Iterator[Original], document: Document) -> Original:
        """A corpus keeps the order of its documents, so each one's original is the next that fits."""
        if not self.renamed:
            return next(each for each in originals if each.id == document.id)
        wanted = document.source.items()
        found = next(
            each for each in originals if (own := parsed(each.source)) and all(own.get(k) == v for k, v in wanted)
        )
        return found._replace(id=document.id)

    def close(self) -> None:
        self._file.close()
