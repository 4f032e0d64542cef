"""Placed documents on disk, to be read back shard by shard.

A bulk request for one shard costs a cluster one sync to disk, where a mixed one costs one for every shard. And each
shard's terms are read back by sending the engine that shard's text again.
"""

import itertools
import tempfile
import threading
from array import array
from collections.abc import Callable, Iterator

import numpy as np

from mico_os.engines.fields import columns_of
from mico_os.engines.verbatim import Original, as_indexed
from mico_os.generations.protocol import BUILT_VERSION, Block, Change
from mico_os.records import Json

_BUFFERED_BYTES = 32 << 20
_SORTED_BYTES = 32 << 20  # of a shard, at a time
_MIN_SORTED_DOCUMENTS = 1024  # postings are skipped in blocks of 128, so a smaller shard keeps its order of ties


class ShardSpool:
    def __init__(self, shards: int) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        self._buffers = [bytearray() for _ in range(shards)]
        self._blocks: list[list[tuple[int, int]]] = [[] for _ in range(shards)]
        self._block_bytes = _BUFFERED_BYTES // shards
        self._sorted_blocks = _SORTED_BYTES // self._block_bytes
        self._text_lengths = [array("I") for _ in range(shards)]
        self.sizes = [0] * shards
        self.source_bytes = 0

    def add(self, document: Original, shard: int, text_length: int = 0) -> None:
        self._text_lengths[shard].append(text_length)
        buffer = self._buffers[shard]
        buffer += document.line()
        self.sizes[shard] += 1
        self.source_bytes += len(document.source)
        if len(buffer) >= self._block_bytes:
            self._flush(shard)

    def _flush(self, shard: int) -> None:
        self._blocks[shard].append((self._file.seek(0, 2), len(self._buffers[shard])))
        self._file.write(self._buffers[shard])
        self._buffers[shard].clear()

    def _lines(self, shard: int) -> Iterator[list[bytes]]:
        """Block by block. Threads may read different shards at once."""
        with self._lock:
            if self._buffers[shard]:
                self._flush(shard)
        for offset, size in self._blocks[shard]:
            with self._lock:
                self._file.seek(offset)
                block = self._file.read(size)
            yield block.split(b"\n")[:-1]

    def changes(self, shard: int, advance: Callable[[int], object] = lambda _: None) -> Iterator[Change]:
        """Short texts first. They score highest, so a search meets its best hits early, and skips most later blocks."""
        blocks, done = self._lines(shard), 0
        while lines := list(itertools.chain.from_iterable(itertools.islice(blocks, self._sorted_blocks))):
            lengths = self._text_lengths[shard][done : (done := done + len(lines))]
            is_sorted = len(self._text_lengths[shard]) >= _MIN_SORTED_DOCUMENTS
            for at in np.argsort(lengths, kind="stable").tolist() if is_sorted else range(len(lines)):
                identifier, source, routing = Original.of_line(lines[at])
                yield Change(shard, identifier, source, BUILT_VERSION, routing)
            advance(len(lines))

    def documents(self, shard: int) -> Iterator[list[tuple[str, Json]]]:
        """Block by block, each with its id."""
        for lines in self._lines(shard):
            yield [(each.id, as_indexed(each.source)) for each in map(Original.of_line, lines)]

    def blocks(self, shard: int) -> Iterator[Block]:
        return (Block(each, columns_of(source for _, source in each)) for each in self.documents(shard))

    def close(self) -> None:
        self._file.close()
