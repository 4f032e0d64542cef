"""Placed documents on disk, to be read back shard by shard.

A bulk request for one shard costs a cluster one sync to disk, where a mixed one costs one for every shard. And each
shard's terms are read back by sending the engine that shard's text again.
"""

import tempfile
import threading
from collections.abc import Iterator

from mico_os.engines.fields import columns_of
from mico_os.engines.verbatim import Original, as_indexed
from mico_os.generations.protocol import BUILT_VERSION, Block, Change
from mico_os.records import Json

_BUFFERED_BYTES = 32 << 20


class ShardSpool:
    def __init__(self, shards: int) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        self._buffers = [bytearray() for _ in range(shards)]
        self._blocks: list[list[tuple[int, int]]] = [[] for _ in range(shards)]
        self._block_bytes = _BUFFERED_BYTES // shards
        self.sizes = [0] * shards
        self.source_bytes = 0

    def add(self, document: Original, shard: int) -> None:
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

    def _originals(self, shard: int) -> Iterator[list[Original]]:
        """Block by block. Threads may read different shards at once."""
        with self._lock:
            if self._buffers[shard]:
                self._flush(shard)
        for offset, size in self._blocks[shard]:
            with self._lock:
                self._file.seek(offset)
                block = self._file.read(size)
            yield list(map(Original.of_line, block.split(b"\n")[:-1]))

    def __iter__(self) -> Iterator[Change]:
        for shard in range(len(self.sizes)):
            for block in self._originals(shard):
                for identifier, source, routing in block:
                    yield Change(shard, identifier, source, BUILT_VERSION, routing)

    def documents(self, shard: int) -> Iterator[list[tuple[str, Json]]]:
        """Block by block, each with its id."""
        return ([(each.id, as_indexed(each.source)) for each in block] for block in self._originals(shard))

    def blocks(self, shard: int) -> Iterator[Block]:
        return (Block(each, columns_of(source for _, source in each)) for each in self.documents(shard))

    def close(self) -> None:
        self._file.close()
