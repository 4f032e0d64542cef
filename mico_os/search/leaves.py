"""A text clause, rewritten for one shard so that it scores as it would in a single index.

Words are sent as written, in `match` clauses. If our analysis ever differs from the engine's, a boost is bent and
no hit is lost.
"""

from collections.abc import Callable, Sequence

from mico_os.records import Json
from mico_os.search.boosts import FieldBoosts
from mico_os.text.analyzer import Word

ForShard = Callable[[int], list[Json]]  # the clauses whose scores add up

# In a longer text, the words that a shard lacks share one clause. They can only match live writes.
_SHORT_TEXT = 8


def any_word(field: str, boosts: FieldBoosts, words: Sequence[Word], weight: float) -> ForShard:
    repeats: dict[int, int] = {}
    for word in words:
        repeats[word.key] = repeats.get(word.key, 0) + 1
    distinct = [
        (word.text, boosts.spread(word.key), weight * repeats.pop(word.key)) for word in words if word.key in repeats
    ]
    short = len(distinct) <= _SHORT_TEXT

    def for_shard(shard: int) -> list[Json]:
        clauses = [
            {"match": {field: {"query": text, "boost": factor * boosts.word(spread, shard)}}}
            for text, spread, factor in distinct
            if short or shard in spread.by_shard
        ]
        if len(clauses) < len(distinct):
            absent = [(text, spread) for text, spread, _ in distinct if shard not in spread.by_shard]
            boost = weight * sum(boosts.word(spread, shard) for _, spread in absent) / len(absent)
            clauses.append({"match": {field: {"query": " ".join(text for text, _ in absent), "boost": boost}}})
        return clauses

    return for_shard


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
