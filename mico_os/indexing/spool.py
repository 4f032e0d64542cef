"""Placed documents on disk, to be read back shard by shard.

A bulk request for one shard costs a cluster one sync to disk, where a mixed one costs one for every shard. And each
shard's terms are read back by sending the engine that shard's text again.
"""

import itertools
import tempfile
import threading
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import orjson

from mico_os.engines.fields import columns_of
from mico_os.engines.verbatim import as_indexed
from mico_os.generations.protocol import BUILT_VERSION, Block, Change
from mico_os.records import Json

_BUFFERED_BYTES = 32 << 20
_SORTED_BYTES = 32 << 20  # of a shard, at a time
_PART_BYTES = 4 << 20  # its words take some twenty times that while they are counted
_MIN_SORTED_DOCUMENTS = 1024  # postings are skipped in blocks of 128, so a smaller shard keeps its order of ties

Entry = tuple[str, bytes, str | None]  # as an `Original`. A plain tuple is much quicker to make


class Part(NamedTuple):
    """Some of a shard's documents. Each is a line with its id and routing, and a line with its source."""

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
        self._text_lengths = [array("I") for _ in range(shards)]
        self.sizes = [0] * shards
        self.source_bytes = 0

    def add(self, documents: Iterable[Entry], shards: Iterable[int], text_lengths: Iterable[int] | None = None) -> None:
        buffers, lengths = self._buffers, self._text_lengths
        for (identifier, source, routing), shard, length in zip(
            documents, shards, text_lengths or itertools.repeat(0), strict=False
        ):
            lengths[shard].append(length)
            buffer = buffers[shard]
            buffer += b"%b\n%b\n" % (orjson.dumps((identifier, routing))[1:-1], source)
            self.source_bytes += len(source)
            if len(buffer) >= self._block_bytes:
                self._flush(shard)
        self.sizes = list(map(len, lengths))

    def _flush(self, shard: int) -> None:
        self._blocks[shard].append((self._file.seek(0, 2), len(self._buffers[shard])))
        self._file.write(self._buffers[shard])
        self._buffers[shard].clear()

    def _read(self, offset: int, size: int) -> bytes:
        with self._lock:
            self._file.seek(offset)
            return self._file.read(size)

    def parts(self, shard: int, size: int = _PART_BYTES) -> Iterator[Part]:
        """Of about so many bytes each. Threads may read different shards at once."""
        with self._lock:
            if self._buffers[shard]:
                self._flush(shard)
        blocks, first = itertools.starmap(self._read, self._blocks[shard]), 0
        while lines := b"".join(itertools.islice(blocks, max(size // self._block_bytes, 1))):
            yield Part(shard, first, lines)
            first += lines.count(b"\n") // 2

    def changes(self, shard: int, advance: Callable[[int], object] = lambda _: None) -> Iterator[Change]:
        """Short texts first. They score highest, so a search meets its best hits early, and skips most later blocks."""
        is_sorted = len(self._text_lengths[shard]) >= _MIN_SORTED_DOCUMENTS
        for part in self.parts(shard, _SORTED_BYTES):
            ids, sources, routings = part.columns()
            lengths = self._text_lengths[shard][part.first : part.first + len(ids)]
            for at in np.argsort(lengths, kind="stable").tolist() if is_sorted else range(len(ids)):
                yield Change(shard, ids[at], sources[at], BUILT_VERSION, routings[at])
            advance(len(ids))

    def blocks(self, shard: int) -> Iterator[Block]:
        for ids, sources in map(Part.documents, self.parts(shard)):
            yield Block(list(zip(ids, sources, strict=True)), columns_of(sources))

    def close(self) -> None:
        self._file.close()
