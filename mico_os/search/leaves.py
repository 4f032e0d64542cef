"""A text clause, rewritten for one shard so that it scores as it would in a single index.

Words are sent as written, not as stems. If our analysis ever differs from the engine's, a boost is bent and
no hit is lost.
"""

from collections.abc import Callable, Sequence

from mico_os.records import Json
from mico_os.search.boosts import FieldBoosts
from mico_os.text.analyzer import Word

ForShard = Callable[[int], list[Json]]  # the clauses whose scores add up

# Every index walks all the others' clauses before it drops them, so longer texts are packed into strings.
_SHORT_TEXT = 8
_WORDS_A_STRING = 100


def any_word(field: str, boosts: FieldBoosts, words: Sequence[Word], weight: float) -> ForShard:
    repeats: dict[int, int] = {}
    for word in words:
        repeats[word.key] = repeats.get(word.key, 0) + 1
    distinct = [
        (word.text, boosts.spread(word.key), weight * repeats.pop(word.key)) for word in words if word.key in repeats
    ]
    if len(distinct) <= _SHORT_TEXT:
        return lambda shard: [
            {"match": {field: {"query": text, "boost": factor * boosts.word(spread, shard)}}}
            for text, spread, factor in distinct
        ]
    quoted = [(_quoted(text), spread, factor) for text, spread, factor in distinct]

    def packed(shard: int) -> list[Json]:
        boosted = [f"{text}^{factor * boosts.word(spread, shard):.9f}" for text, spread, factor in quoted]
        return [
            {"query_string": {"default_field": field, "query": " ".join(boosted[start : start + _WORDS_A_STRING])}}
            for start in range(0, len(boosted), _WORDS_A_STRING)
        ]

    return packed


def _quoted(word: str) -> str:
    """Inside quotes nothing is an operator, and the word is analysed as `match` would."""
    return '"' + word.replace("\\", "\\\\").replace('"', '\\"') + '"'


def match(field: str, boosts: FieldBoosts, words: Sequence[Word], weight: float, options: Json) -> ForShard:
    every = str(options.get("operator")).lower() == "and"
    least = options.get("minimum_should_match")
    if len(words) == 1 or not (every or least is not None):
        return any_word(field, boosts, words, weight)
    spreads = [(word.text, boosts.spread(word.key)) for word in words]

    def for_shard(shard: int) -> list[Json]:
        clauses = [
            {"match": {field: {"query": text, "boost": weight * boosts.word(spread, shard)}}}
            for text, spread in spreads
        ]
        return [{"bool": {"must": clauses} if every else {"should": clauses, "minimum_should_match": least}}]

    return for_shard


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
