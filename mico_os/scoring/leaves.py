"""The leaves of a compiled query, which score by term statistics.

A leaf's boost is the IDF that one index would use, over the IDF that the engine will use where it is sent.
"""

from collections.abc import Sequence

from mico_os.generations.schema import NEXT_POSITION, NO_TERM, SAME_POSITION, TERMS_ANALYZER
from mico_os.generations.statistics import RARE_DOCUMENTS, FieldStatistics, TermStats, idf
from mico_os.records import Json
from mico_os.scoring.nodes import EVERY_SHARD, Boost, Node, Writer
from mico_os.scoring.scored_field import ScoredField
from mico_os.scoring.tokens import NotCompiled


class TermLocation(Node):
    """Where a term is. It is never written itself. With `exact`, every document that was counted for it matches."""

    def __init__(
        self, statistics: FieldStatistics, stats: TermStats, routed: bool = False, exact: bool = False
    ) -> None:
        self.stats, self.is_exact = stats, exact
        self.possible_shards, self.max_matches = statistics.shards_with(stats), stats.documents
        if stats.documents <= RARE_DOCUMENTS:
            self.rare_value_shards = statistics.fresh.get(stats.key, 0) | (0 if routed else stats.built)


class Value(TermLocation):
    """A keyword or a boolean."""

    def __init__(self, target: ScoredField, stats: TermStats, score: float) -> None:
        super().__init__(target.statistics, stats, exact=not target.field.nested)
        self._filter, self._score = {"term": {target.name: stats.term}}, score

    def write(self, writer: Writer, boost: float) -> Json:
        return {"constant_score": {"filter": self._filter, "boost": boost * self._score}}


class Term(TermLocation):
    """`documents` takes the place of the term's own count where the engine blends several terms' counts."""

    has_shard_boosts = corrects_length = True

    def __init__(
        self, target: ScoredField, stats: TermStats, documents: int | None = None, word: str | None = None
    ) -> None:
        statistics = target.statistics
        super().__init__(statistics, stats, target.routed, exact=not target.field.nested)
        self.target, self.term_stats, self._word = target, (stats,), word
        self.idf = statistics.corpus_idf(stats.documents if documents is None else documents)
        self.may_score_differently = stats.key in statistics.diluted_terms
        if word is not None:  # the engine may make another term of it, which any shard may hold
            self.possible_shards, self.max_matches = EVERY_SHARD, Node.max_matches

    def write(self, writer: Writer, boost: float) -> Json:
        target = self.target
        if writer.scores and target.by_bm25:
            boost *= self.idf * writer.scale(target) / writer.idf(target.statistics, self.stats)
        if self._word is not None:
            return {"match": {target.name: {"query": self._word, "boost": boost}}}
        return {"term": {target.name: {"value": self.stats.term, "boost": boost}}}


class TermGroup(Node):
    """A phrase, or synonyms at one position. `positions` has the terms of each, of which any may match.

    The IDFs of a phrase's terms add up. Synonyms count as one term, as common as the commonest of them.
    """

    has_shard_boosts = corrects_length = True

    def __init__(
        self,
        target: ScoredField,
        kind: str,
        spec: Json,
        positions: Sequence[Sequence[TermStats]],
        guessed: bool = False,
    ) -> None:
        self.target, self._kind, self._spec, self.positions = target, kind, spec, positions
        statistics, self.term_stats = target.statistics, [stats for term_stats in positions for stats in term_stats]
        for term_stats in positions:
            held, shards = [TermLocation(statistics, stats, target.routed) for stats in term_stats], 0
            for each in held:
                shards |= each.possible_shards
                self.rare_value_shards |= each.rare_value_shards
            if not guessed:
                self.possible_shards &= shards
                self.max_matches = min(self.max_matches, sum(each.max_matches for each in held))
        self.rare_value_shards &= self.possible_shards
        self.may_score_differently = any(stats.key in statistics.diluted_terms for stats in self.term_stats)
        self.idf = self._total(
            [
                [statistics.corpus_idf(s.documents) for s in term_stats if statistics.holds(s, EVERY_SHARD)]
                for term_stats in positions
            ],
            statistics.corpus_idf(0),
        )

    def _total(self, idfs: Sequence[Sequence[float]], of_new_term: float) -> float:
        """The engine passes over terms that are absent. A position with none can match only through a later write."""
        if self._kind == "match":
            return min(idfs[0], default=of_new_term)
        return sum(sum(own) or of_new_term for own in idfs)

    def write(self, writer: Writer, boost: float) -> Json:
        target, statistics = self.target, self.target.statistics
        if writer.scores and target.by_bm25:
            idfs = [
                [writer.idf(statistics, stats) for stats in term_stats if statistics.holds(stats, writer.shards)]
                for term_stats in self.positions
            ]
            boost *= self.idf * writer.scale(target) / self._total(idfs, idf(writer.documents(statistics), 1))
        return {self._kind: {target.name: {**self._spec, "boost": boost}}}


class Combined(Node):
    """One word of `combined_fields`. Its mean length spans fields, so no shard's k1 and b can correct it: DFS does."""

    has_shard_boosts = needs_dfs = True

    def __init__(self, spec: Json, parts: Sequence[tuple[ScoredField, TermStats]]) -> None:
        self._spec, self._parts, self.possible_shards, self.max_matches = spec, parts, 0, 0
        self.term_stats = [stats for _, stats in parts]
        for target, stats in parts:
            held = TermLocation(target.statistics, stats, target.routed)
            self.possible_shards |= held.possible_shards
            self.rare_value_shards |= held.rare_value_shards
            self.max_matches += held.max_matches
        documents = max(target.statistics.corpus_documents for target, _ in parts)
        self.idf = idf(documents, max(stats.documents for _, stats in parts) or 1)

    def write(self, writer: Writer, boost: float) -> Json:
        if writer.scores:
            documents = max(writer.documents(target.statistics) for target, _ in self._parts)
            held = [stats for target, stats in self._parts if target.statistics.holds(stats, writer.shards)]
            boost *= self.idf / idf(documents, max(map(writer.frequency, held), default=0) or 1)
        return {"combined_fields": {**self._spec, "boost": boost}}


def weighted_terms(node: Node) -> list[tuple[TermStats, float]]:
    """The text terms that a query scores one by one, each with the most that it can add to a score."""
    found: dict[tuple[str, str], tuple[TermStats, float]] = {}
    waiting = [(node, 1.0)]
    for each, boost in waiting:
        if isinstance(each, Term) or (isinstance(each, TermGroup) and len(each.positions) == 1):
            for stats in [each.stats] if isinstance(each, Term) else each.positions[0]:
                key = each.target.name, stats.term
                found[key] = stats, found.get(key, (stats, 0.0))[1] + boost * each.idf
        elif each.scoring_parts:
            inner = boost * each.factor if isinstance(each, Boost) else boost
            waiting += [(part, inner) for part in each.scoring_parts]
    return [(stats, weight) for stats, weight in found.values() if stats.documents and weight]


def spelled_out(positions: Sequence[Sequence[str]]) -> Json:
    """The options of a clause whose tokens are exactly these. An empty position is a gap."""
    if any(not term or {NEXT_POSITION, SAME_POSITION, NO_TERM} & set(term) for terms in positions for term in terms):
        raise NotCompiled
    text = NEXT_POSITION.join(SAME_POSITION.join(terms) or NO_TERM for terms in positions)
    return {"query": text, "analyzer": TERMS_ANALYZER}
