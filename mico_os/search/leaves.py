"""A text clause, rewritten for one shard so that it scores as it would in a single index.

Words are sent as written, not as stems. If our analysis ever differs from the engine's, a boost is bent and
no hit is lost.
"""

from collections.abc import Callable, Sequence

from mico_os.records import Json
from mico_os.search.boosts import FieldBoosts
from mico_os.text.analyzer import Word

ForShard = Callable[[int], list[Json]]  # the clauses whose scores add up

# Every index walks all the others' clauses before it drops them, so a longer text is packed into one string.
_SHORT_TEXT = 8
_LONGEST_STRING = 32_000  # what OpenSearch allows a query_string
_BOOST_CHARACTERS = 20


def match(field: str, boosts: FieldBoosts, words: Sequence[Word], weight: float, options: Json) -> ForShard:
    every = str(options.get("operator")).lower() == "and"
    least = None if every or len(words) == 1 else options.get("minimum_should_match")
    if least is None:
        # A repeated word counts each time, which one clause with a larger boost does for less.
        repeats: dict[int, int] = {}
        for word in words:
            repeats[word.key] = repeats.get(word.key, 0) + 1
        weighted = [(w.text, boosts.spread(w.key), weight * repeats.pop(w.key)) for w in words if w.key in repeats]
    else:
        weighted = [(word.text, boosts.spread(word.key), weight) for word in words]
    counting = {} if least is None else {"minimum_should_match": least}

    def clause_by_clause(shard: int) -> list[Json]:
        clauses = [
            {"match": {field: {"query": text, "boost": factor * boosts.word(spread, shard)}}}
            for text, spread, factor in weighted
        ]
        return [{"bool": {"must" if every else "should": clauses, **counting}}] if every or counting else clauses

    if len(weighted) <= _SHORT_TEXT or sum(len(text) + _BOOST_CHARACTERS for text, _, _ in weighted) > _LONGEST_STRING:
        return clause_by_clause
    quoted = [(_quoted(text), spread, factor) for text, spread, factor in weighted]
    joining = {"default_field": field, "default_operator": "and" if every else "or", **counting}

    def packed(shard: int) -> list[Json]:
        boosted = (f"{text}^{factor * boosts.word(spread, shard):.8f}" for text, spread, factor in quoted)
        return [{"query_string": {"query": " ".join(boosted), **joining}}]

    return packed


def _quoted(word: str) -> str:
    """Inside quotes nothing is an operator, and the word is analysed as `match` would."""
    return '"' + word.replace("\\", "\\\\").replace('"', '\\"') + '"'


def phrase(field: str, boosts: FieldBoosts, words: Sequence[Word], weight: float, options: Json) -> ForShard:
    spreads = [boosts.spread(word.key) for word in words]
    kept = {key: options[key] for key in ("query", "slop") if key in options}
    return lambda shard: [{"match_phrase": {field: {**kept, "boost": weight * boosts.phrase(spreads, shard)}}}]


def summed(parts: Sequence[ForShard]) -> ForShard:
    return parts[0] if len(parts) == 1 else lambda shard: [clause for part in parts for clause in part(shard)]


def best_of(parts: Sequence[ForShard], tie_breaker: float) -> ForShard:
    return lambda shard: [{"dis_max": {"queries": [either(part(shard)) for part in parts], "tie_breaker": tie_breaker}}]


def either(clauses: list[Json]) -> Json:
    return clauses[0] if len(clauses) == 1 else {"bool": {"should": clauses}}
