"""The languages whose Snowball stemmer both Lucene and PyStemmer have."""

from typing import NamedTuple

from mico_os.errors import UsageError

DEFAULT_LANGUAGE = "english"


class Language(NamedTuple):
    name: str
    stemmer: str | None
    stop_words: frozenset[str] = frozenset()
    elisions: frozenset[str] = frozenset()
    possessives: bool = False


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_STEMMED = _words(
    "arabic armenian basque catalan danish dutch english estonian finnish french german greek hindi hungarian "
    "indonesian irish italian lithuanian nepali norwegian portuguese romanian russian serbian spanish swedish "
    "tamil turkish yiddish"
)
_ENGLISH_STOP_WORDS = _words(
    "a an and are as at be but by for if in into is it no not of on or such that the their then there these they "
    "this to was will with"
)
_SPECIAL = (
    Language("none", None),
    Language("english", "english", _ENGLISH_STOP_WORDS, possessives=True),
    Language("dutch", "dutch_porter"),
    Language("catalan", "catalan", elisions=_words("d l m n s t")),
    Language("french", "french", elisions=_words("c d j l m n s t qu jusqu lorsqu puisqu quoiqu")),
    Language("italian", "italian", elisions=_words("c d l m s t v un gl all dall dell nell sull coll quest quell")),
)
LANGUAGES = {name: Language(name, name) for name in sorted(_STEMMED)} | {each.name: each for each in _SPECIAL}


def language_named(name: str) -> Language:
    try:
        return LANGUAGES[name.lower()]
    except KeyError:
        raise UsageError(f"unknown language {name!r}; choose from {', '.join(LANGUAGES)}") from None
