"""One text in one field: the `match` family, which every other text clause is made of."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from mico_os.generations.catalog import is_on
from mico_os.records import MAX_QUERY_CHARACTERS, Json
from mico_os.scoring.clauses.graphs import paths_through, stretches
from mico_os.scoring.context import Context, Fuzziness
from mico_os.scoring.leaves import Term, TermGroup, Value, spelled_out
from mico_os.scoring.nodes import NOTHING, Bool, Expansion, Node, Verbatim, all_or_any, weighted
from mico_os.scoring.scored_field import ScoredField
from mico_os.scoring.tokens import NotCompiled, Token, Tokens

Style = Literal["boolean", "phrase", "phrase_prefix", "bool_prefix"]

MAX_CLAUSES = 1024  # an engine's default limit for a query
_AUTO = re.compile(r"AUTO(?::(\d+),(\d+))?")
_FUZZY_LOOKUPS = 100  # finding a word's neighbours takes about as long as so many lookups
_MOST_COMPLETIONS = 200  # that are looked up. A prefix with more may be in any shard


@dataclass(frozen=True, slots=True)
class Options:
    every: bool = False  # the operator is AND
    analyzer: str | None = None
    fuzziness: Any = None
    prefix_length: int = 0
    max_expansions: int = 50
    transpositions: bool = True
    slop: int = 0
    synonym_phrases: bool = True
    lenient: bool = False
    min_should: Any = None  # `minimum_should_match`

    @classmethod
    def of(cls, spec: Json) -> "Options":
        options = cls(
            is_and(spec.get("operator", "or")),
            spec.get("analyzer"),
            spec.get("fuzziness"),
            int(spec.get("prefix_length", 0)),
            int(spec.get("max_expansions", 50)),
            is_on(spec.get("fuzzy_transpositions", True)),
            int(spec.get("slop", 0)),
            is_on(spec.get("auto_generate_synonyms_phrase_query", True)),
            is_on(spec.get("lenient")),
            spec.get("minimum_should_match"),
        )
        if min(options.prefix_length, options.max_expansions - 1, options.slop) < 0:
            raise NotCompiled
        return options

    def fuzzy(self, term: str) -> Fuzziness:
        if auto := _AUTO.fullmatch(str(self.fuzziness).upper()):
            edits = (len(term) >= int(auto[1] or 3)) + (len(term) >= int(auto[2] or 6))
        else:
            edits = ("0", "1", "2").index(str(self.fuzziness).removesuffix(".0"))
        return Fuzziness(edits, self.prefix_length, min(self.max_expansions, MAX_CLAUSES), self.transpositions)


def is_and(operator: Any) -> bool:
    return bool(("or", "and").index(str(operator).lower()))


def as_query_text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and len(value) > MAX_QUERY_CHARACTERS:
        raise NotCompiled
    if isinstance(value, str | int) or (isinstance(value, float) and 1e-3 <= abs(value) < 1e7):  # as Java writes it
        return str(value)
    raise NotCompiled


def by_position(tokens: Tokens) -> list[list[Token]]:
    return [list(same) for _, same in itertools.groupby(tokens, lambda token: token.position)]


def term_query(context: Context, target: ScoredField, term: str, word: str | None = None) -> Node:
    """`word` is what the term was made of, if the engine might make another."""
    stats = target.stats_of(term)
    if target.field.kind == "text":
        return Term(target, stats, word=word)
    scored = context.fields.scores_values(target.field)
    return Value(target, stats, target.score_of_value(stats.documents) if scored else 1.0)


def blended_term(target: ScoredField, term: str, documents: int) -> Node:
    """A term that is scored as if so many documents held it."""
    if target.field.kind == "text":
        return Term(target, target.stats_of(term), documents)
    return Value(target, target.stats_of(term), target.score_of_value(documents))


def fuzzy_query(context: Context, target: ScoredField, term: str, word: str, options: Options) -> Node:
    """The nearest terms all count as the commonest of them, so that a rare misspelling does not win."""
    fuzziness = options.fuzzy(term)
    if fuzziness.edits:
        context.expansions += 1
        context.spend(_FUZZY_LOOKUPS)
    near = context.fields.near(target, term, fuzziness)
    term_stats = [target.stats_of(each) for each, _ in near]
    context.note_word(word, target, term_stats)
    documents = max((stats.documents for stats in term_stats), default=0)
    node = Expansion(should=[weighted(blended_term(target, each, documents), boost) for each, boost in near])
    node.expands = True
    return node


def prefix_locations(context: Context, target: ScoredField, prefix: str, word: str) -> Node:
    try:
        terms = context.fields.completions(target, prefix, _MOST_COMPLETIONS)
    except NotCompiled:
        return Node()
    term_stats = [target.statistics.uncached_stats_of(term) for term in terms]
    context.note_word(word, target, term_stats, prefix=True)
    if len(terms) == _MOST_COMPLETIONS:
        return Node()
    found = Node()
    found.possible_shards, found.max_matches = 0, sum(stats.documents for stats in term_stats)
    for stats in term_stats:
        found.possible_shards |= target.statistics.shards_with(stats)
    return found


class Match:
    """Builds what the engine's own query builder would for a stream of tokens."""

    def __init__(self, context: Context, target: ScoredField, options: Options) -> None:
        self._context, self._target, self._options = context, target, options

    def query(self, text: str, style: Style) -> Node | None:
        """None where the text has no token."""
        context, field, options = self._context, self._target.field, self._options
        context.note_text(field, text)
        if style == "phrase_prefix" and field.kind != "text":
            if options.lenient:
                return NOTHING
            raise NotCompiled
        analysis = context.analysis(field, options.analyzer, quoted=style in ("phrase", "phrase_prefix"))
        ask_engine = options.fuzziness is not None or style.endswith("prefix")
        tokens = context.tokens(analysis, text, ask_engine=ask_engine, gaps=style.endswith("prefix"))
        if ask_engine and (len(tokens) > MAX_CLAUSES or any(token.guessed for token in tokens)):
            raise NotCompiled
        if analysis and context.fields.tokens.facts(analysis).graphs and any(token.length > 1 for token in tokens):
            return self._graph(context.tokens(analysis, text, gaps=True), text, style)
        is_stack = len(tokens) > 1 and tokens[0].position == tokens[-1].position
        if is_stack and not text.isalnum():
            tokens = context.tokens(analysis, text, gaps=True)
        if not tokens:
            return None
        positions = by_position(tokens)
        if is_stack and not text.isalnum() and tokens[0].position and style != "phrase_prefix":
            # The engine counts a removed word before the stack as a position, and builds what it would for two.
            if style == "phrase":
                return Expansion(should=[self._position([token]) for token in tokens])
            return all_or_any([self._position(tokens)], options.every)
        if style == "phrase_prefix":
            return self._phrase_prefix(positions)
        if style == "phrase" and len(positions) > 1:
            return self._phrase(positions, self._as_written(text))
        return self._words(positions, style == "bool_prefix", options.every)

    def _words(self, positions: Sequence[Tokens], prefix: bool, every: bool) -> Node:
        prefix = prefix and len(positions[-1]) == 1 and positions[-1][0].final  # a word with a space after it is whole
        nodes = [self._position(tokens) for tokens in positions[: len(positions) - prefix]]
        nodes += [self._prefix(positions[-1][0])] if prefix else []
        return nodes[0] if len(nodes) == 1 else all_or_any(nodes, every)

    def _position(self, tokens: Tokens) -> Node:
        context, target, first = self._context, self._target, tokens[0]
        if len(tokens) == 1 and self._options.fuzziness is not None:
            return fuzzy_query(context, target, first.term, first.word, self._options)
        term_stats = [target.stats_of(token.term) for token in tokens]
        context.note_word(first.word, target, term_stats)
        if len(tokens) == 1:
            return term_query(context, target, first.term, first.word if first.guessed else None)
        return TermGroup(target, "match", self._spelled_out([[token.term for token in tokens]]), [term_stats])

    def _prefix(self, token: Token) -> Node:
        held = prefix_locations(self._context, self._target, token.term, token.word)
        node = Verbatim({"prefix": {self._target.name: token.term}}, held)
        node.per_shard = True
        return node

    def _as_written(self, text: str) -> Json:
        options = self._options
        return {"query": text, "slop": options.slop} | ({"analyzer": options.analyzer} if options.analyzer else {})

    def _spelled_out(self, positions: Sequence[Sequence[str]]) -> Json:
        if self._target.field.kind != "text" or not self._context.fields.schema.has_terms_analyzer:
            raise NotCompiled
        return spelled_out(positions)

    def _check_phrases(self) -> None:
        """Without positions the engine refuses a phrase. With these options it searches a hidden field."""
        mapping = self._target.field.options
        positioned = self._target.field.kind == "text" and mapping.get("index_options") not in ("docs", "freqs")
        if not positioned or is_on(mapping.get("index_phrases")):
            raise NotCompiled

    def _phrase(self, positions: Sequence[Tokens], spec: Json) -> Node:
        self._check_phrases()
        term_stats = [[self._target.stats_of(token.term) for token in tokens] for tokens in positions]
        for tokens, own in zip(positions, term_stats, strict=True):
            self._context.note_word(tokens[0].word, self._target, own)
        guessed = any(tokens[0].guessed for tokens in positions)
        return TermGroup(self._target, "match_phrase", spec, term_stats, guessed)

    def _phrase_prefix(self, positions: Sequence[Tokens]) -> Node:
        self._check_phrases()
        context, target, most = self._context, self._target, self._options.max_expansions
        if "index_prefixes" in target.field.options:
            raise NotCompiled
        starts = positions[-1]
        ends: dict[str, None] = {}
        for token in starts:
            # The engine checks its limit after adding a term, so a further stacked token can add one too many.
            for term in context.fields.completions(target, token.term, most) if len(ends) <= most else ():
                ends[term] = None
                if len(ends) >= most:
                    break
        term_stats = [[target.stats_of(token.term) for token in tokens] for tokens in positions[:-1]]
        for tokens, own in zip(positions, term_stats, strict=False):
            context.note_word(tokens[0].word, target, own)
        term_stats.append([target.stats_of(term) for term in ends])
        context.note_word(starts[0].word, target, term_stats[-1], prefix=True)
        node: Node
        if len(positions) == 1 or not ends:
            node = Expansion(should=[Term(target, stats) for stats in term_stats[-1]])
        else:
            terms = {
                tokens[0].position: [each.term for each in own]
                for tokens, own in zip(positions, term_stats, strict=True)
            }
            spec = self._spelled_out([terms.get(at, []) for at in range(min(terms), max(terms) + 1)])
            node = TermGroup(target, "match_phrase", spec | {"slop": self._options.slop}, term_stats)
        node.expands = True
        return node

    def _graph(self, tokens: Tokens, text: str, style: Style) -> Node | None:
        """Tokens that span several positions, as synonyms of several words do."""
        options = self._options
        if not tokens:
            return None
        if style == "phrase" and not options.slop:
            # The engine makes one span query of it, which adds up the IDFs of its distinct terms.
            self._check_phrases()
            term_stats = [self._target.stats_of(term) for term in dict.fromkeys(token.term for token in tokens)]
            return TermGroup(self._target, "match_phrase", self._as_written(text), [term_stats])
        if style == "phrase":
            return Bool(should=[self._path(path, True, options.slop) for path in paths_through(tokens)])
        if style != "boolean":
            raise NotCompiled
        nodes = []
        for stretch in stretches(tokens):
            if all(token.position == stretch[0].position for token in stretch):
                nodes.append(self._position(stretch))
            else:
                nodes.append(
                    Bool(should=[self._path(path, options.synonym_phrases, 0) for path in paths_through(stretch)])
                )
        return all_or_any(nodes, options.every)

    def _path(self, path: Tokens, as_phrase: bool, slop: int) -> Node:
        positions = [[token] for token in path]
        if not as_phrase or len(path) == 1:
            return self._words(positions, False, True)
        terms: list[list[str]] = [[path[0].term]]
        for before, token in itertools.pairwise(path):
            terms += [[] for _ in range(token.position - before.position - before.length)] + [[token.term]]
        return self._phrase(positions, self._spelled_out(terms) | {"slop": slop})
