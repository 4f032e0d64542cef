"""A file or standard input as a stream of text, whatever its compression, encoding and line ends."""

import contextlib
import importlib
import io
import lzma
import os
import re
import sys
import tempfile
import zlib
from collections.abc import Iterator
from itertools import chain, islice
from typing import IO, Any

from mico_os.errors import InputError
from mico_os.inputs.formats.encodings import Decoder, wide_encoding
from mico_os.inputs.limits import BATCH_CHARACTERS, MAX_RECORD_CHARACTERS, too_long

_COMPRESSED = {rb"\x1f\x8b": "gzip", rb"BZh\d1AY": "bz2", rb"\xfd7zXZ": "lzma"}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook; save it as CSV or .xlsx",
    b"[(]\xb5/\xfd": "compressed with zstd; pipe it in through `zstd -dc`",
    b"%PDF-": "a PDF, not a file of records",
    b"(?s).{99}\0.{157}ustar": "a tar archive; unpack it, and name the folder",
}
_COMMENTS = re.compile(r'(?:\s*+"?#(?![^\s#=,;-]).*\n)++')
_CONTROL = re.compile(rb"[\x01-\x08\x0e-\x19]")


def name_of(path: str) -> str:
    return "standard input" if path == "-" else path


def _standard_input() -> Any:
    if sys.stdin is None:
        raise InputError("standard input is closed")
    stream = sys.stdin.buffer if hasattr(sys.stdin, "buffer") else io.BytesIO(sys.stdin.read().encode())
    return stream if hasattr(stream, "peek") else io.BufferedReader(io.BytesIO(stream.read()))


def read_bytes(path: str) -> Iterator[bytes]:
    """The unpacked bytes, in pieces of bounded size."""
    try:
        with contextlib.ExitStack() as stack:
            stream: Any = _standard_input() if path == "-" else stack.enter_context(open(path, "rb"))
            start = stream.peek()
            for module in (module for magic, module in _COMPRESSED.items() if re.match(magic, start)):
                stream = stack.enter_context(importlib.import_module(module).open(stream))
            while data := stream.read(BATCH_CHARACTERS):
                yield data
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        cause = getattr(error, "errno", None)
        reason = os.strerror(cause).lower() if cause else f"the compressed data is damaged or cut short ({error})"
        raise InputError(f"{name_of(path)}: {reason}") from None


@contextlib.contextmanager
def seekable(path: str, magic: bytes, pieces: Iterator[bytes]) -> Iterator[IO[bytes]]:
    """For formats that are read from their end: the file itself, or a copy if it is piped in or compressed."""
    if path != "-" and os.path.isfile(path):
        with open(path, "rb") as file:
            if file.read(len(magic)) == magic:
                yield file
                return
    with tempfile.TemporaryFile() as copy:
        copy.writelines(pieces)
        yield copy


class Text:
    """Text whose lines all end in a line feed. It can be read once; `head` keeps its start, to tell the format."""

    def __init__(self, name: str, pieces: Iterator[bytes], encoding: str | None) -> None:
        self.name, start = name, next(pieces, b"")
        for magic, kind in _UNREADABLE.items():
            if re.match(magic, start):
                raise InputError(f"{name} is {kind}")
        if not wide_encoding(start) and len(_CONTROL.findall(start[:4096])) > 3 + len(start[:4096]) / 25:
            raise InputError(f"{name} is a binary file, not text or Parquet")
        rest = self._decode(chain([start], pieces), Decoder(name, start, encoding))
        self.head = "".join(islice(rest, 2))
        self.pieces = chain([self.head], rest)

    def _decode(self, pieces: Iterator[bytes], decoder: Decoder) -> Iterator[str]:
        held = ""
        for data in chain(filter(None, pieces), [b""]):
            text, held = held + decoder.decode(data), ""
            if data and text.endswith("\r"):
                cut = -2 if text.endswith("\r\r") else -1
                text, held = text[:cut], text[cut:]
            if "\r" in text:
                text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
            # Files joined with `cat` have byte-order marks in the middle, and fixed-width exports pad with NUL.
            if text := text.replace("\ufeff", "").replace("\0", " "):
                yield text

    def head_lines(self) -> list[str]:
        lines = self.head.split("\n")
        return lines[:-1] if len(lines) > 2 and len(self.head) > BATCH_CHARACTERS / 4 else lines

    def first_lines(self) -> list[str]:
        """Enough lines to tell their form, without the comments at the top and empty ones."""
        return [line for line in self.head_lines()[self.comment_lines() :][:200] if line.strip()]

    def comment_lines(self) -> int:
        """The number of lines that the comments at the top take up. `#hashtag` is no comment."""
        return comments[0].count("\n") if (comments := _COMMENTS.match(self.head)) else 0

    def blocks(self) -> Iterator[tuple[int, list[str]]]:
        """Runs of whole lines, each with the number of its first."""
        number, size = 1, 0
        unfinished: list[str] = []
        for piece in self.pieces:
            lines = piece.split("\n")
            unfinished.append(lines[0])
            size += len(lines[0])
            if size > MAX_RECORD_CHARACTERS:
                raise too_long(self.name, number)
            if len(lines) > 1:
                lines[0] = "".join(unfinished)
                unfinished = [lines.pop()]
                size = len(unfinished[0])
                yield number, lines
                number += len(lines)
        # Ctrl-Z ends a file that DOS tools wrote.
        if last := "".join(unfinished).removesuffix("\x1a"):
            yield number, [last]
