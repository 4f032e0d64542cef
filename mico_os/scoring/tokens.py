"""A text's tokens as the engine makes them: from our own mirror of its analyzer, from a cache, or from `_analyze`.

Nothing is sent from here. A text that cannot be analysed yet is noted, and the caller asks the engine and tries again.
"""

import functools
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

import cachetools

from mico_os.generations.journal.journal import ForkSafeLock
from mico_os.generations.schema import Schema
from mico_os.records import Json
from mico_os.scoring.analyzers import AnalyzerFacts, facts_of, sure_terms
from mico_os.text.analyzer import analyzer_for
from mico_os.text.known_words import KnownWords

_CACHED_TOKENS = 100_000  # about 25 MB
_LONGEST_CACHED_TEXT = 1000  # characters. Longer ones seldom come again
_CACHED_ANALYZERS, _CACHED_WORDS = 200, 30_000


class NotCompiled(Exception):
    """The compiler cannot follow a clause, so it is left to the engine."""


class Token(NamedTuple):
    term: str
    position: int
    length: int  # in positions
    word: str  # as written
    guessed: bool = False  # our mirror made it, and the engine's may differ
    final: bool = False  # it ends where the text does. Known only with `gaps`


Tokens = Sequence[Token]


class Analysis(NamedTuple):
    """An `analyzer`, or a keyword `field` with a normalizer, as `_analyze` names them."""

    key: str
    name: str


class AnalyzeRequest(NamedTuple):
    analysis: Analysis
    text: str
    by_word: bool  # the text's words are unrelated, and each is cached on its own

    @property
    def request(self) -> Json:
        return {self.analysis.key: self.analysis.name, "text": self.text}


class TokenCache:
    """For one generation. Safe across threads."""

    def __init__(
        self,
        schema: Schema,
        settings: Json,
        is_indexed: Callable[[str], bool],
        mirror_is_engine: bool,
        known_words: Mapping[Analysis, KnownWords],
    ) -> None:
        self._known_words, self.of_known_word = known_words, functools.lru_cache(_CACHED_WORDS)(self._of_known_word)
        self.schema, self.is_indexed, self.mirror_is_engine = schema, is_indexed, mirror_is_engine
        self._settings = settings
        self.facts = functools.lru_cache(_CACHED_ANALYZERS)(self._facts)
        self._tokens: cachetools.LRUCache[AnalyzeRequest, Tokens] = cachetools.LRUCache(_CACHED_TOKENS, _size_of)
        self._lock = ForkSafeLock()

    def _facts(self, analysis: Analysis) -> AnalyzerFacts:
        return facts_of(self.schema, self._settings, analysis.name) if analysis.key == "analyzer" else AnalyzerFacts()

    def _of_known_word(self, analysis: Analysis, word: str) -> Tokens | None:
        term = self._known_words[analysis].term_of(word) if analysis in self._known_words else None
        if term is not None:
            return (Token(term, 0, 1, word),) * bool(term)
        terms = sure_terms(self.schema, self.facts(analysis), word)
        return None if terms is None else [Token(term, at, 1, own) for at, (own, term) in enumerate(terms)]

    def get(self, key: AnalyzeRequest) -> Tokens | None:
        with self._lock():
            return self._tokens.get(key)

    def put(self, key: AnalyzeRequest, tokens: Tokens) -> None:
        if len(key.text) <= _LONGEST_CACHED_TEXT and _size_of(tokens) < _CACHED_TOKENS:
            with self._lock():
                self._tokens[key] = tokens


def _size_of(tokens: Tokens) -> int:
    return 1 + len(tokens)


class TokenSource:
    """For one search. With `ask_engine`, the engine is asked wherever our mirror may differ from it."""

    def __init__(self, cache: TokenCache, ask_engine: bool) -> None:
        self.cache, self.ask_engine = cache, ask_engine
        self.has_guessed = False
        self._answers: dict[AnalyzeRequest, Tokens | None] = {}  # None where the engine did not say
        self._texts: set[AnalyzeRequest] = set()
        self._words: dict[Analysis, dict[str, None]] = {}

    def tokens(self, analysis: Analysis, text: str, *, ask_engine: bool = False, gaps: bool = False) -> Tokens:
        """Positions are in the right order, but leave room for removed words only with `gaps`."""
        facts = self.cache.facts(analysis)
        if not gaps and (known := self._of_known_words(analysis, text)) is not None:
            return known
        if facts.mirror is None or gaps:
            return self._from_engine(analysis, facts, text, gaps)
        tokens = self._mirrored(facts.mirror, text)
        if self.cache.mirror_is_engine or (text.isascii() and not any(token.guessed for token in tokens)):
            return tokens
        if not (ask_engine or self.ask_engine):
            self.has_guessed = True
            return tokens
        try:
            return self._from_engine(analysis, facts, text, gaps)
        except NotCompiled:
            return tokens

    def _of_known_words(self, analysis: Analysis, text: str) -> Tokens | None:
        """Where the terms of each of the text's words are known, from the corpus or from the analyzer's rules."""
        tokens: list[Token] = []
        for word in filter(None, text.split(" ")):
            if (own := self.cache.of_known_word(analysis, word)) is None:
                return None
            for token in own:
                tokens.append(Token(token.term, len(tokens), 1, token.word))
        return tokens

    def _mirrored(self, language: str, text: str) -> Tokens:
        cache, analyzer = self.cache, analyzer_for(language)
        words = analyzer.words(text)
        if cache.mirror_is_engine or (not analyzer.language.stemmer and text.isascii()):
            return [Token(word.term, at, 1, word.text) for at, word in enumerate(words)]
        # A term that the engine has indexed shows that it agrees, unless its stemmer is of another edition.
        agrees = cache.is_indexed if not cache.schema.stem_overrides else lambda _: False
        return [Token(word.term, at, 1, word.text, not agrees(word.term)) for at, word in enumerate(words)]

    def _known(self, key: AnalyzeRequest) -> Tokens | None:
        if key not in self._answers:
            return self.cache.get(key)
        if (tokens := self._answers[key]) is None:
            raise NotCompiled
        return tokens

    def _from_engine(self, analysis: Analysis, facts: AnalyzerFacts, text: str, gaps: bool) -> Tokens:
        if gaps or not facts.by_word or (facts.reads_markup and ("<" in text or "&" in text)):
            if (whole := self._known(AnalyzeRequest(analysis, text, False))) is None:
                self._texts.add(AnalyzeRequest(analysis, text, False))
            return whole or ()
        tokens: list[Token] = []
        for word in filter(None, text.split(" ")):
            own = self.cache.of_known_word(analysis, word)
            if own is None and (own := self._known(AnalyzeRequest(analysis, word, True))) is None:
                self._words.setdefault(analysis, {})[word] = None
            elif own:
                shift = (tokens[-1].position + tokens[-1].length if tokens else 0) - own[0].position
                tokens += [Token(token.term, token.position + shift, token.length, token.word) for token in own]
        return tokens

    @property
    def has_pending_requests(self) -> bool:
        """Whether some text has been given no tokens only because the engine has yet to be asked."""
        return bool(self._texts or self._words)

    def pending_requests(self) -> list[AnalyzeRequest]:
        """What has been missing since the last call. The words of one analyzer share a request."""
        pending_requests = list(self._texts)
        pending_requests += [AnalyzeRequest(analysis, " ".join(words), True) for analysis, words in self._words.items()]
        self._texts, self._words = set(), {}
        return pending_requests

    def answer(self, question: AnalyzeRequest, found: Sequence[Json] | None) -> None:
        pieces = question.text.split(" ") if question.by_word else [question.text]
        # The engine's offsets count UTF-16 units.
        units = question.text.encode("utf-16-le", "replace")
        ends = list(accumulate(len(piece.encode("utf-16-le", "replace")) // 2 + 1 for piece in pieces))
        tokens: list[list[Token]] = [[] for _ in pieces]
        for each in found or ():
            start, end = each["start_offset"], each["end_offset"]
            word = units[2 * start : 2 * end].decode("utf-16-le", "replace")
            token = Token(
                each["token"], each["position"], each.get("positionLength", 1), word, final=2 * end == len(units)
            )
            tokens[min(bisect_right(ends, start), len(pieces) - 1)].append(token)
        for piece, own in zip(pieces, tokens, strict=True):
            key = question._replace(text=piece)
            self._answers[key] = None if found is None else own
            if found is not None and not self.cache.facts(question.analysis).changes:
                self.cache.put(key, own)
