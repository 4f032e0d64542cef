"""The terms that an engine's built-in `english` analyzer makes of an ASCII word, which spares an `_analyze`."""

import re

import Stemmer

from mico_os.text.analyzer import analyzer_for
from mico_os.text.tokenizer import split_words

# Lucene has Porter's later program, and Snowball his paper. They differ on -bly and -logy, on rare doubled letters
# before -ed and -ing, and on a doubled y.
_STEMMED_DIFFERENTLY = re.compile(r"(bl|log)[iy]|([^abdefgilmnoprstuz])\2(ed|ing)|yy")
_SHORTEST_STEMMED = 3


def stock_english_terms(chunk: str) -> list[tuple[str, str]] | None:
    """Each word of a text without spaces, with its term. None where only the engine can tell."""
    if not (chunk.isascii() and chunk.isprintable()) or _STEMMED_DIFFERENTLY.search(chunk.lower()):
        return None
    unstemmed, stem = analyzer_for("english").unstemmed, Stemmer.Stemmer("porter", 0).stemWord
    words = [(word, form) for word in split_words(chunk) if (form := unstemmed(word))]
    return [(word, stem(form) if len(form) >= _SHORTEST_STEMMED else form) for word, form in words]
