"""What the parts of the compiler share: a generation's fields, and notes on what one query asks for."""

import contextlib
import copy
import functools
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from rapidfuzz import process
from rapidfuzz.distance import OSA, Levenshtein

from mico_os.generations.catalog import Field, is_on, matcher
from mico_os.generations.statistics import FieldStatistics, TermStats
from mico_os.generations.view import View
from mico_os.scoring.scored_field import ScoredField
from mico_os.scoring.tokens import Analysis, NotCompiled, Token, TokenCache, Tokens, TokenSource

_CACHED_EXPANSIONS, _CACHED_FIELD_LISTS = 5000, 200


class TooMuchWork(Exception):
    """Compiling the query would pass the limit that its caller has set."""


class Fuzziness(NamedTuple):
    edits: int
    prefix_length: int
    most: int
    transpositions: bool


class SearchFields:
    """For one view of a generation. Safe across threads."""

    def __init__(self, view: View, mirror_is_engine: bool) -> None:
        self.schema, self.catalog = view.bundle.schema, view.bundle.catalog
        self.statistics, self.traits = view.statistics, view.traits
        self.documents = sum(view.bundle.sizes)
        self._routed = {*(each.name for each in self.schema.text_fields), *self.schema.twin_paths}
        self._defined: frozenset[str] = frozenset()
        self._targets: dict[str, ScoredField] = {}
        self._texts = [own for each in self.catalog.of_kind("text") if (own := self.statistics.fields.get(each.name))]
        counted = view.bundle.fields.items()
        words = {Analysis("analyzer", self.catalog.analyzers[name][0]): own.words for name, own in counted if own.words}
        self.tokens = TokenCache(self.schema, self.catalog.settings, self._is_indexed, mirror_is_engine, words)
        self._near = functools.lru_cache(_CACHED_EXPANSIONS)(_near_terms)
        self._cached_weights = functools.lru_cache(_CACHED_FIELD_LISTS)(self._weighted)
        self.analysed_forms = [self.catalog.analysed_form(each.name) for each in self.schema.text_fields]

    def with_defined(self, names: Iterable[str]) -> "SearchFields":
        """For a body that defines fields of its own, which may hide the mapping's."""
        fields = copy.copy(self)
        fields._defined = frozenset(names)
        return fields

    def _is_indexed(self, term: str) -> bool:
        return any(each.stats_of(term).documents for each in self._texts)

    def is_routed(self, field: Field) -> bool:
        return field.kind not in ("keyword", "boolean", "number") and not self._routed.isdisjoint(field.sources)

    def is_unscored_and_uncounted(self, field: Field) -> bool:
        """A keyword or boolean that has no statistics needs none, where the engine scores every match alike."""
        is_value = field.kind in ("keyword", "boolean") and field.name not in self.statistics.fields
        return is_value and not self.scores_values(field)

    def scores_values(self, field: Field) -> bool:
        scored = self.traits.scores_booleans if field.kind == "boolean" else self.traits.scores_keywords
        return scored or is_on(field.options.get("use_similarity"))

    def target(self, field: Field) -> ScoredField:
        if (target := self._targets.get(field.name)) is None:
            statistics = self.statistics.fields.get(field.name)
            if statistics is None or not (field.bm25 or field.similarity["type"] == "boolean"):
                raise NotCompiled
            target = self._targets[field.name] = ScoredField(field, statistics, self.traits, self.is_routed(field))
        return target

    def named(self, name: str) -> Field | None:
        """None where surely no field has the name."""
        if name.partition(".")[0] in self._defined or name in self._defined:
            raise NotCompiled
        if (field := self.catalog.fields.get(name)) is not None:
            return None if field.kind == "object" else field
        new = self.statistics.new_fields
        if new is None or not self.catalog.is_unmapped(name) or any(f"{name}.".startswith(f"{each}.") for each in new):
            raise NotCompiled
        return None

    def matching(self, pattern: str) -> list[Field]:
        if "*" not in pattern:
            return list(filter(None, [self.named(pattern)]))
        if self.statistics.new_fields is None:
            raise NotCompiled
        # A field that a write has added may have sub-fields of any name.
        start, matches = pattern.partition("*")[0], matcher(pattern).fullmatch
        new = (f"{each}." for each in self.statistics.new_fields | self._defined)
        found = self.catalog.matching(pattern)
        if found is None or any(matches(each[:-1]) or each[: len(start)] == start[: len(each)] for each in new):
            raise NotCompiled
        return found

    def weighted(self, specs: tuple[str, ...]) -> Mapping[Field, float]:
        """From names and patterns with weights, as in `title^2`. A field that is named twice gets the product."""
        return self._weighted(specs) if self._defined else self._cached_weights(specs, self.statistics.new_fields)

    def _weighted(self, specs: tuple[str, ...], *cache_key: object) -> Mapping[Field, float]:
        named: dict[str, float] = {}
        for spec in specs:
            name, caret, weight = spec.partition("^")
            named[name] = float(weight) if caret else 1.0
            if not named[name] >= 0:
                raise NotCompiled
        weights: dict[Field, float] = {}
        for name, factor in named.items():
            for field in self.matching(name):
                weights[field] = weights.get(field, 1.0) * factor
        return weights

    def near(self, target: ScoredField, word: str, fuzziness: Fuzziness) -> Sequence[tuple[str, float]]:
        """The terms that a fuzzy word stands for in one index, each with its boost."""
        if not fuzziness.edits or (self.traits.is_lucene_8 and fuzziness.prefix_length >= len(word)):
            return [(word, 1.0)]
        statistics = target.statistics
        if statistics.counted.terms is None or statistics.shards_with_unknown_terms:
            raise NotCompiled
        return self._near(statistics, len(statistics.fresh_terms), word, fuzziness)

    def completions(self, target: ScoredField, prefix: str, most: int) -> list[str]:
        """The first so many terms with a prefix, in the engine's order."""
        statistics = target.statistics
        if statistics.counted.terms is None or statistics.shards_with_unknown_terms:
            raise NotCompiled
        fresh = [term for term in statistics.fresh_terms if term.startswith(prefix)]
        return sorted(statistics.counted.terms.starting_with(prefix, most) + fresh)[:most]


def _near_terms(statistics: FieldStatistics, fresh: int, word: str, fuzziness: Fuzziness) -> list[tuple[str, float]]:
    assert statistics.counted.terms
    prefix = word[: fuzziness.prefix_length]
    candidates = statistics.counted.terms.perhaps_near(word, fuzziness.edits, prefix) + statistics.fresh_terms[:fresh]
    distance = (OSA if fuzziness.transpositions else Levenshtein).distance
    ranked = [
        (edits / (min(len(word), len(term)) or 1), term)
        for term, edits, _ in process.extract(
            word, candidates, scorer=distance, score_cutoff=fuzziness.edits, limit=None
        )
        if term.startswith(prefix)
    ]
    return [(term, max(1 - share, 0)) for share, term in sorted(ranked)[: fuzziness.most]]


_FIELDS: weakref.WeakKeyDictionary[View, SearchFields] = weakref.WeakKeyDictionary()


def fields_of(view: View, mirror_is_engine: bool) -> SearchFields:
    if (fields := _FIELDS.get(view)) is None:
        fields = _FIELDS[view] = SearchFields(view, mirror_is_engine)
    return fields


class WordTerms(NamedTuple):
    """The terms that one word of a query stands for in one field."""

    target: ScoredField
    term_stats: Sequence[TermStats]


class Context:
    """For one pass over one query."""

    def __init__(self, fields: SearchFields, tokens: TokenSource, work_limit: float) -> None:
        self.fields, self.source, self._work_left = fields, tokens, work_limit
        self.expansions = 0  # words that each shard of an ordinary index would match against all of a field's terms
        self.routes = True  # off inside what a query excludes or demotes
        self.texts: dict[str, None] = {}  # asked of fields whose words the router has learned
        self.words: dict[str, list[WordTerms]] = {}
        self.prefixes: set[str] = set()  # the words that are only the start of one

    @contextlib.contextmanager
    def excluding(self, excluded: bool) -> Iterator[None]:
        """If `excluded`, what is compiled meanwhile does not steer the query."""
        before, self.routes = self.routes, self.routes and not excluded
        try:
            yield
        finally:
            self.routes = before

    def spend(self, lookups: float) -> None:
        """Count work, in lookups of one term's statistics."""
        self._work_left -= lookups
        if self._work_left < 0:
            raise TooMuchWork

    def note_text(self, field: Field, text: str) -> None:
        if self.routes and self.fields.is_routed(field):
            self.texts[text] = None

    def note_word(
        self, word: str, target: ScoredField, term_stats: Sequence[TermStats], *, prefix: bool = False
    ) -> None:
        self.spend(1 + len(term_stats))
        if self.routes and target.field.kind == "text":
            self.words.setdefault(word, []).append(WordTerms(target, term_stats))
            if prefix:
                self.prefixes.add(word)

    def analysis(self, field: Field, analyzer: str | None, *, quoted: bool = False) -> Analysis | None:
        """None for a keyword that is searched as it is written."""
        if analyzer is not None:
            return Analysis("analyzer", analyzer)
        if field.kind == "keyword":
            return Analysis("field", field.name) if field.options.get("normalizer") else None
        if field.name not in self.fields.catalog.analyzers:
            raise NotCompiled
        return Analysis("analyzer", self.fields.catalog.analyzers[field.name][2 if quoted else 1])

    def tokens(self, analysis: Analysis | None, text: str, *, ask_engine: bool = False, gaps: bool = False) -> Tokens:
        if analysis is None:
            return [Token(text, 0, 1, text, final=True)]
        return self.source.tokens(analysis, text, ask_engine=ask_engine, gaps=gaps)

    def normalized(self, analysis: Analysis | None, word: str) -> str:
        """A word as the parsers prepare it for a prefix or a typo: folded by its analyzer, but not stemmed."""
        if analysis is None or analysis.key == "field":
            return "".join(token.term for token in self.tokens(analysis, word))
        if not (word.isascii() and word.isalnum()) or self.fields.tokens.facts(analysis).maps_characters:
            raise NotCompiled
        # No request shows the folding alone. But for plain letters it can only be a change of case.
        upper, lower = ([token.term for token in self.tokens(analysis, each)] for each in ("QZX", "qzx"))
        if upper != lower:
            return word
        if any(term != term.lower() for term in lower):
            raise NotCompiled
        return word.lower()
