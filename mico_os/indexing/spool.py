"""Placed documents on disk, to be read back shard by shard.

A bulk request for one shard costs a cluster one sync to disk, where a mixed one costs one for every shard. And each
shard's terms are read back by sending the engine that shard's text again.
"""

import itertools
import tempfile
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import orjson

from mico_os.engines.fields import columns_of
from mico_os.engines.verbatim import as_indexed
from mico_os.generations.protocol import BUILT_VERSION, Block, Change
from mico_os.records import Json

_BUFFERED_BYTES = 32 << 20
_PART_BYTES = 4 << 20  # its words take some twenty times that while they are counted


class Part(NamedTuple):
    """Some of a shard's documents, as `record_of` writes them."""

    shard: int
    first: int  # the place of the first in the shard
    lines: bytes

    def columns(self) -> tuple[Sequence[str], Sequence[bytes], Sequence[str | None]]:
        """The ids, the sources and the routings. It makes no container for each, which the collector would walk."""
        lines = self.lines.split(b"\n")
        heads = orjson.loads(b"[%b]" % b",".join(lines[:-1:2]))
        return heads[::2], lines[1::2], heads[1::2]

    def documents(self) -> tuple[Sequence[str], list[Json]]:
        ids, sources, _ = self.columns()
        return ids, list(map(as_indexed, sources))


class ShardSpool:
    def __init__(self, shards: int) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        self._lock = threading.Lock()
        self._buffers = [bytearray() for _ in range(shards)]
        self._blocks: list[list[tuple[int, int]]] = [[] for _ in range(shards)]
        self._block_bytes = _BUFFERED_BYTES // shards
        self.sizes = [0] * shards

    def add(self, records: Iterable[bytes], shards: Iterable[int]) -> None:
        """The records are as `record_of` writes them."""
        buffers, sizes, block_bytes = self._buffers, self.sizes, self._block_bytes
        for record, shard in zip(records, shards, strict=True):
            sizes[shard] += 1
            buffers[shard] += record
            if len(buffers[shard]) >= block_bytes:
                self._flush(shard)

    @property
    def size(self) -> int:
        """In bytes."""
        return sum(map(len, self._buffers)) + sum(size for own in self._blocks for _, size in own)

    def _flush(self, shard: int) -> None:
        self._blocks[shard].append((self._file.seek(0, 2), len(self._buffers[shard])))
        self._file.write(self._buffers[shard])
        self._buffers[shard].clear()

    def _read(self, offset: int, size: int) -> bytes:
        with self._lock:
            self._file.seek(offset)
            return self._file.read(size)

    def parts(self, shard: int) -> Iterator[Part]:
        """Threads may read different shards at once."""
        with self._lock:
            if self._buffers[shard]:
                self._flush(shard)
        blocks, first = itertools.starmap(self._read, self._blocks[shard]), 0
        while lines := b"".join(itertools.islice(blocks, max(_PART_BYTES // self._block_bytes, 1))):
            yield Part(shard, first, lines)
            first += lines.count(b"\n") // 2

    def changes(self, shard: int, advance: Callable[[int], object] = lambda _: None) -> Iterator[Change]:
        for ids, sources, routings in map(Part.columns, self.parts(shard)):
            yield from map(Change, itertools.repeat(shard), ids, sources, itertools.repeat(BUILT_VERSION), routings)
            advance(len(ids))

    def blocks(self, shard: int) -> Iterator[Block]:
        for ids, sources in map(Part.documents, self.parts(shard)):
            yield Block(list(zip(ids, sources, strict=True)), columns_of(sources))

    def close(self) -> None:
        self._file.close()
