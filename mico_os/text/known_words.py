"""The term that an analyzer has made of each word of the corpus, which spares most queries a request to `_analyze`."""

from bisect import bisect_left
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from xxhash import xxh3_64_intdigest

from mico_os.text.counting import Array


def _key(word: str) -> int:
    return xxh3_64_intdigest(word.encode(errors="replace"))


class KnownWords(NamedTuple):
    """The word with the i-th of the sorted hashes has the term in `word_terms[word_starts[i]:word_starts[i + 1]]`."""

    word_keys: Array
    word_starts: Array
    word_terms: Array  # UTF-8

    @classmethod
    def of(cls, terms: Mapping[str, str]) -> "KnownWords":
        keys = np.fromiter(map(_key, terms), np.uint64)
        spelled = [each.encode(errors="replace") for each in terms.values()]
        spelled = [spelled[at] for at in keys.argsort().tolist()]
        starts = np.cumsum([0, *map(len, spelled)]).astype(np.uint32)
        return cls(np.sort(keys), starts, np.frombuffer(b"".join(spelled), np.uint8))

    def term_of(self, word: str) -> str | None:
        """Empty for a word that the analyzer drops, and None for one that is not known."""
        keys, starts, key = self.word_keys.data, self.word_starts.data, _key(word)
        if (at := bisect_left(keys, key)) == len(keys) or keys[at] != key:
            return None
        return str(self.word_terms.data[starts[at] : starts[at + 1]], "utf-8")
