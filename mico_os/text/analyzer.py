"""Text to terms, step for step as the engine does it."""

import functools
import hashlib
import re
import threading
from collections.abc import Callable
from typing import NamedTuple

import Stemmer

from mico_os.text.languages import language_named
from mico_os.text.tokenizer import split_chunks, split_words

_CACHED_CHUNKS = 50_000
_LONGEST_CACHED_CHUNK = 40
_NEWER_PREFIXES = ("emerg", "evening", "inter", "later", "organ", "past", "univers")
# Beside those prefixes, it has rules for -ogist and -ceedly, for add, egg and off, and for short words in -ying.
_CHANGED_IN_SNOWBALL_3 = re.compile(rf"\b({'|'.join(_NEWER_PREFIXES)}|[aeo](\w)\2(ed|ing)|\wying)|ogist|ceedly")


def term_key(term: str) -> int:
    """A stable 63-bit hash. Stored tables are sorted arrays of these, so that no vocabulary has to be loaded."""
    return int.from_bytes(hashlib.blake2b(term.encode(errors="replace"), digest_size=8).digest(), "little") >> 1


class Word(NamedTuple):
    text: str  # as written
    term: str  # as indexed
    key: int


class Analyzer:
    """Safe across threads."""

    def __init__(self, language: str) -> None:
        self.language = language_named(language)
        self._thread = threading.local()
        self._cached_words = functools.lru_cache(_CACHED_CHUNKS)(self.chunk_words)

    def words(self, text: str) -> list[Word]:
        """The words of `text` in order, without stop words."""
        words: list[Word] = []
        for chunk in split_chunks(text):
            words += self._cached_words(chunk) if len(chunk) <= _LONGEST_CACHED_CHUNK else self.chunk_words(chunk)
        return words

    def chunk_words(self, chunk: str) -> tuple[Word, ...]:
        return tuple(Word(word, term, term_key(term)) for word in split_words(chunk) if (term := self.term(word)))

    def is_sure_of(self, chunk: str) -> bool:
        """Whether every release of the engines makes our terms of it. Their Unicode tables and stemmers differ."""
        if not (chunk.isascii() and chunk.isprintable()):
            return False
        is_english = self.language.name == "english"
        return not _CHANGED_IN_SNOWBALL_3.search(chunk.lower()) if is_english else not self.language.stemmer

    def term(self, word: str) -> str:
        """The term of one word, or "" for a stop word."""
        word = self.unstemmed(word)
        return self._stem(word) if word and self.language.stemmer else word

    def unstemmed(self, word: str) -> str:
        language = self.language
        if language.possessives and word[-2:-1] in ("'", "’", "＇") and word[-1] in "sS":
            word = word[:-2]
        if language.name == "turkish":
            word = word.replace("’", "'").partition("'")[0].replace("I\u0307", "i").replace("I", "ı")
        # Java lowers one character at a time: no final sigma, and no dot left over from İ.
        word = word.replace("Σ", "σ").replace("İ", "i").lower()
        if language.elisions:
            head, apostrophe, _ = word.replace("’", "'").partition("'")
            if apostrophe and head in language.elisions:
                word = word[len(head) + 1 :]
        return "" if word in language.stop_words else word

    def _stem(self, word: str) -> str:
        try:
            stemmer = self._thread.stemmer
        except AttributeError:
            stemmer = self._thread.stemmer = Stemmer.Stemmer(self.language.stemmer, 0)
        if self.language.name == "english":
            return _as_lucene_stems_english(word, stemmer.stemWord)
        return stemmer.stemWord(word) or word


def _as_lucene_stems_english(word: str, stem: Callable[[str], str]) -> str:
    """PyStemmer's Snowball 3 has special cases that Lucene's older copy lacks. Avoid them, so that terms match."""
    if word.endswith(("ogist", "ogists")):
        return word.removesuffix("s")
    if word.startswith(_NEWER_PREFIXES):
        # Snowball 3 treats these prefixes specially. Swapping the first letter, vowel for vowel or consonant for
        # consonant, hides the prefix and changes no other rule.
        return word[0] + stem(("a" if word[0] in "eiou" else "m") + word[1:])[1:]
    return stem(word) or word


@functools.cache
def analyzer_for(language: str) -> Analyzer:
    return Analyzer(language)
