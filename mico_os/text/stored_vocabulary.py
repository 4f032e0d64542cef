"""The vocabulary of a whole corpus, which may be too large for memory."""

from collections.abc import Sequence

import numpy as np

from mico_os.running.spill import SpillFile
from mico_os.text.analyzer import Analyzer
from mico_os.text.counting import Array, Numbering, Vocabulary, spelling_rank
from mico_os.text.sorted_keys import find_keys


class Spellings:
    """Words with the keys of their terms, in no order. Few are ever asked for, so they are found by reading all."""

    def __init__(self) -> None:
        self._file = SpillFile()
        self._lists: list[tuple[int, int, int, int]] = []  # the position and length of the keys, and of the text

    def add(self, keys: Array, words: Sequence[str]) -> None:
        text = np.frombuffer("\n".join(words).encode(errors="surrogatepass"), np.uint8)
        self._lists.append((self._file.append(keys), len(keys), self._file.append(text), len(text)))

    def of(self, keys: Array) -> list[str]:
        wanted = np.unique(keys)
        found: dict[int, list[str]] = {}
        for keys_at, count, text_at, size in self._lists:
            held = self._file.read(keys_at, count, np.dtype(np.int64))
            if places := np.flatnonzero(find_keys(wanted, held) >= 0).tolist():
                words = self._file.read(text_at, size, np.dtype(np.uint8)).tobytes().split(b"\n")
                for at in places:
                    found.setdefault(int(held[at]), []).append(words[at].decode(errors="surrogatepass"))
        return [max(found[key], key=spelling_rank) for key in keys.tolist()]


class StoredVocabulary(Numbering):
    """Numbers terms in the order of their keys. It never grows: other terms are passed over. Safe across threads."""

    def __init__(self, analyzer: Analyzer, sorted_keys: Array, spellings: Spellings) -> None:
        self.analyzer, self._keys, self._spellings = analyzer, sorted_keys, spellings

    def __len__(self) -> int:
        return len(self._keys)

    def keys(self, terms: Array | None = None) -> Array:
        return self._keys if terms is None else self._keys[terms]

    def key_order(self) -> None:
        return None

    def spell(self, keys: Array) -> list[str]:
        return self._spellings.of(keys)

    def sequences(self, texts: Sequence[str]) -> tuple[Array, Array]:
        own = Vocabulary(self.analyzer)
        terms, rows = own.sequences(texts)
        terms = find_keys(self._keys, own.keys())[terms]
        return terms[terms >= 0], rows[terms >= 0]
