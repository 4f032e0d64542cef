"""What one word of a query says about the shards, by itself. Words recur, so this is cached."""

import functools
import weakref
from collections.abc import Sequence

import numpy as np

from mico_os.generations.statistics import RARE_DOCUMENTS, frequency_table, mask_of
from mico_os.generations.view import View
from mico_os.model.model import Model
from mico_os.scoring.context import WordTerms
from mico_os.scoring.scored_field import ScoredField
from mico_os.text.analyzer import Word, analyzer_for
from mico_os.text.counting import Array

_ABSENT_SHARE = 0.25  # of an even share. A shard that lacks one word can still hold the hits of the others
_CACHE_BYTES = 16 << 20


class WordSignal:
    """Most words are learned, and for those most searches never ask how they are spread."""

    def __init__(self, asked: Sequence[WordTerms], shards: int, is_learned: bool, is_one_word: bool) -> None:
        self._asked, self._shards, self._is_one_word = asked, shards, is_one_word
        self.is_learned = is_learned  # the router's words, in the fields that it has learned, say what this one asks

    @functools.cached_property
    def _documents(self) -> Array:
        tables = (frequency_table(term_stats, self._shards) for _, term_stats in self._asked if term_stats)
        counts: Array = functools.reduce(np.maximum, map(np.add.reduce, tables))
        return counts

    @functools.cached_property
    def log_shares(self) -> Array:
        """Of its documents, for each shard."""
        return log_shares(self._documents)

    @functools.cached_property
    def rare_shards(self) -> int:
        """Those that hold it, if it is rare."""
        is_rare = self._is_one_word and self._documents.sum() <= RARE_DOCUMENTS
        return mask_of(np.flatnonzero(self._documents).tolist()) if is_rare else 0


def log_shares(masses: Array) -> Array:
    """Along the last axis."""
    shares: Array = np.log(masses / np.add.reduce(masses, -1, keepdims=True) + _ABSENT_SHARE / masses.shape[-1])
    return shares


def router_knows(model: Model, text: str, words: Sequence[Word]) -> bool:
    return model.router.query_probabilities(text, words) is not None


class WordSignals:
    """For one view. Safe across threads."""

    def __init__(self, model: Model) -> None:
        self._model, self._analyzer = model, analyzer_for(model.language)
        self._cached = functools.lru_cache(_CACHE_BYTES // (16 * model.shards + 1500))(self._of_terms)

    def of(self, word: str, asked: Sequence[WordTerms]) -> WordSignal | None:
        """None for a word that no document holds."""
        terms = [(target, term_stats[0].term) for target, term_stats in asked if len(term_stats) == 1]
        return self._cached(word, *terms) if len(terms) == len(asked) else self._signal(word, asked)

    def _of_terms(self, word: str, *terms: tuple[ScoredField, str]) -> WordSignal | None:
        return self._signal(word, [WordTerms(target, [target.stats_of(term)]) for target, term in terms])

    def _signal(self, word: str, asked: Sequence[WordTerms]) -> WordSignal | None:
        if not any(each.documents for _, term_stats in asked for each in term_stats):
            return None
        words = self._analyzer.words(word)
        return WordSignal(asked, self._model.shards, self._is_learned(word, words, asked), len(words) < 2)

    def _is_learned(self, word: str, words: Sequence[Word], asked: Sequence[WordTerms]) -> bool:
        routed = [stats for target, term_stats in asked if target.routed for stats in term_stats if stats.documents]
        if not routed or not words:
            return bool(routed)
        has_our_term = any(stats.term == words[0].term for stats in routed)
        return has_our_term or all(router_knows(self._model, word, [each]) for each in words)


_BY_VIEW: weakref.WeakKeyDictionary[View, WordSignals] = weakref.WeakKeyDictionary()


def word_signals(view: View) -> WordSignals:
    if (signals := _BY_VIEW.get(view)) is None:
        signals = _BY_VIEW[view] = WordSignals(view.bundle.model)
    return signals
