"""Bytes to text: Unicode in any form, else Windows-1252, unless the bytes look like another code page.

charset-normalizer is not used: it misreads 6 of 11 short Western samples in the tests.
"""

import codecs
import logging
import re
from itertools import islice
from typing import Any

from mico_os.errors import InputError
from mico_os.inputs.messages import shown

logger = logging.getLogger(__name__)

# `surrogateescape` turns each byte that is not UTF-8 into one of these.
_STRAY = re.compile("[\udc80-\udcff]")
# Windows-1252 leaves five bytes undefined, which keep their Latin-1 meaning.
_TABLE: Any = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
# Western bytes that pass for UTF-8 by chance, such as ß before a closing quote, give one character of a far script.
_BY_CHANCE = re.compile(r"(?<![^\x00-\x7f\udc80-\udcff])[\u0180-\u1dff\u2800-\ud7ff](?![^\x00-\x7f\udc80-\udcff])")
_RUN = re.compile(r"[^\x00-\x7f]+")
# Bytes of Windows-1252, by which `_looks_foreign` tells Western text from text in another code page.
_PUNCTUATION = b"\x80\x84\x85\x91\x92\x93\x94\x95\x96\x97\x99\xa0\xa1\xab\xae\xb0\xbb\xbf"
_ALPHABETS = [
    frozenset((letters + letters.upper()).encode("cp1252"))
    for letters in ("äöüßéèàçñ", "àâçèéêëîïôùûüœ", "áéíóúüñ", "áàâãçéêíóôõú", "åäöæøé")
]
_NOT_WESTERN = re.compile(rb"[\x81\x83\x8d\x8f\x90\x9d]")
_NEVER_IN_PER_WORD = b"\x82\x87\x88\xa3\xa5\xb1\xb3\xb6\xb9\xbc\xbe\xbf"


def wide_encoding(start: bytes) -> str | None:
    """UTF-16 or UTF-32, if the file starts with its mark or with its pattern of zeros."""
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    pairs = min(len(start) // 2, 16)
    even, odd = start[: 2 * pairs : 2].count(0), start[1 : 2 * pairs : 2].count(0)
    if max(even, odd) > pairs / 2 and not min(even, odd):
        return "utf-16-be" if even else "utf-16-le"
    return None


def _looks_foreign(run: re.Match[str], data: bytes) -> bool:
    """Western words have an accent here and there. Other scripts, read as Western, are all accents and signs."""
    before, after = run.string[max(run.start() - 1, 0) : run.start()], run.string[run.end() : run.end() + 1]
    letters = set(data.translate(None, _PUNCTUATION))
    if any(letters <= alphabet for alphabet in _ALPHABETS):
        return False
    if len(letters) >= (4 if before.isalpha() or after.isalpha() else 2) or _NOT_WESTERN.search(data):
        return True
    return before.isalpha() and after.isalpha() and any(byte in _NEVER_IN_PER_WORD for byte in data)


class Decoder:
    """Decodes a file piece by piece, so the first byte that is not ASCII may come at any point."""

    def __init__(self, name: str, start: bytes, encoding: str | None) -> None:
        self._name = name
        self._asked = None if encoding is None else codecs.lookup(encoding).name
        self._line = 1
        self._held = b""
        self._strict: codecs.IncrementalDecoder | None = None
        self._unicode_bytes = self._western_bytes = self._foreign_bytes = 0
        if marked := wide_encoding(start) or (self._asked and start.startswith(codecs.BOM_UTF8) and "utf-8"):
            self._choose_encoding(marked)
        elif self._asked and self._asked.startswith(("utf", "iso2022", "hz")):
            self._choose_encoding(self._asked)

    def _choose_encoding(self, encoding: str) -> None:
        self._encoding = encoding
        self._strict = codecs.getincrementaldecoder(encoding)()

    def decode(self, data: bytes) -> str:
        """The text of the next piece. An empty piece ends the file."""
        text = self._decode_strictly(data, not data) if self._strict else self._decode_freely(data, not data)
        self._line += text.count("\n") or text.count("\r")
        return text

    def _decode_strictly(self, data: bytes, final: bool) -> str:
        assert self._strict
        try:
            return self._strict.decode(data, final)
        except UnicodeError as error:
            good = error.object[: error.start] if isinstance(error, UnicodeDecodeError) else b""
            line = self._line + good.count(b"\n")
            problem = f"the text is not valid {self._encoding}; check --encoding"
            raise InputError(f"{self._name}, line {line}: {problem}") from None

    def _decode_freely(self, data: bytes, final: bool) -> str:
        data, self._held = self._held + data, b""
        try:
            text, used = codecs.utf_8_decode(data, "strict", final)
        except UnicodeDecodeError:
            if self._asked:
                self._choose_encoding("utf-8" if self._unicode_bytes else self._asked)
                return self._decode_strictly(data, final)
            text, used = codecs.utf_8_decode(data, "surrogateescape", final)
            self._check(text)
            # Where no byte passed for UTF-8, a table does the same many times quicker.
            text = codecs.charmap_decode(data[:used], None, _TABLE)[0] if len(text) == used else self._as_western(text)
        else:
            self._unicode_bytes += used - len(text)
        self._held = data[used:]
        return text

    def _as_western(self, text: str) -> str:
        if self._western_bytes > self._unicode_bytes:
            text = _BY_CHANCE.sub(lambda found: found[0].encode().decode("ascii", "surrogateescape"), text)
        return _STRAY.sub(lambda found: _TABLE[ord(found[0]) - 0xDC00], text)

    def _check(self, text: str) -> None:
        first_time = not self._western_bytes + self._foreign_bytes
        odd = None
        for run in islice(_RUN.finditer(text), 2000):
            data = run[0].encode("utf-8", "surrogateescape")
            if not _STRAY.search(run[0]):
                self._unicode_bytes += len(data) - len(run[0])
            elif _looks_foreign(run, data):
                self._foreign_bytes += len(data)
                odd = odd or run
            else:
                self._western_bytes += len(data)
        if odd and self._foreign_bytes > 0.4 * (self._western_bytes + self._unicode_bytes):
            advice = "name the encoding with --encoding, such as cp1250, cp1251, cp932, cp949, gbk or cp1252"
            raise InputError(f"{self._place(odd)} is neither UTF-8 nor likely in Windows-1252; {advice}")
        if first_time and (stray := _STRAY.search(text)):
            logger.warning("%s is not UTF-8, and was read as Windows-1252; --encoding changes that", self._place(stray))

    def _place(self, found: re.Match[str]) -> str:
        text, at = found.string, found.start()
        line = self._line + (text.count("\n", 0, at) or text.count("\r", 0, at))
        near = text[max(at - 12, 0) : at].rpartition("\n")[2] + text[at : at + 12].splitlines()[0]
        return f"{self._name}, line {line}: {shown(self._as_western(near))}"
