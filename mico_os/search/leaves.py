"""A text clause, rewritten so that each shard scores it as a single index would.

Each index has an alias of its own for each text field. A word is sent to the aliases of all chosen shards, each with
that shard's boost, and an index ignores the names that it lacks. Words are sent as written, not as stems: if our
analysis ever differs from the engine's, a boost is bent and no hit is lost.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mico_os.engines.manifest import Generation
from mico_os.records import Json
from mico_os.search.boosts import FieldBoosts, Spread
from mico_os.text.analyzer import Word

# Every index looks up every alias of every word. Past this many words, one string for each index costs it less.
_SHORT_TEXT = 12
_LONGEST_STRING = 32_000  # what OpenSearch allows a query_string
_BOOST_CHARACTERS = 20


class Target(NamedTuple):
    """A weighted text field in the chosen shards."""

    generation: Generation
    shards: Sequence[int]
    boosts: FieldBoosts
    weight: float

    def fields(self, spreads: Sequence[Spread], times: int = 1) -> list[str]:
        aliases, factor = self.boosts.aliases, self.weight * times
        boosts = self.boosts.of(spreads, self.shards)
        return [f"{aliases[shard]}^{factor * boost:.7g}" for shard, boost in zip(self.shards, boosts, strict=True)]


def match(target: Target, words: Sequence[Word], options: Json) -> list[Json]:
    """Clauses whose scores add up."""
    every = str(options.get("operator")).lower() == "and"
    least = None if every or len(words) == 1 else options.get("minimum_should_match")
    spread = target.boosts.spread
    if least is None:
        # A repeated word counts each time, which one clause with a larger boost does for less.
        repeats: dict[int, int] = {}
        for word in words:
            repeats[word.key] = repeats.get(word.key, 0) + 1
        counted = [(word.text, spread(word.key), repeats.pop(word.key)) for word in words if word.key in repeats]
    else:
        counted = [(word.text, spread(word.key), 1) for word in words]
    counting = {} if least is None else {"minimum_should_match": least}
    if len(counted) > _SHORT_TEXT and sum(len(each[0]) + _BOOST_CHARACTERS for each in counted) <= _LONGEST_STRING:
        return [_packed(target, counted, {"default_operator": "and" if every else "or", **counting})]
    clauses = [
        {"multi_match": {"query": text, "fields": target.fields([each], times)}} for text, each, times in counted
    ]
    return [{"bool": {"must" if every else "should": clauses, **counting}}] if every or counting else clauses


def phrase(target: Target, words: Sequence[Word], options: Json) -> list[Json]:
    fields = target.fields([target.boosts.spread(word.key) for word in words])
    kept = {key: options[key] for key in ("query", "slop") if key in options}
    return [{"multi_match": {**kept, "type": "phrase", "fields": fields}}]


def either(clauses: list[Json]) -> Json:
    return clauses[0] if len(clauses) == 1 else {"bool": {"should": clauses}}


def _packed(target: Target, counted: Sequence[tuple[str, Spread, int]], joining: Json) -> Json:
    columns = []
    for text, spread, times in counted:
        # Inside quotes nothing is an operator, and the word is analysed as `match` would.
        quoted = '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'
        columns.append([f"{quoted}^{target.weight * times * b:.8f}" for b in target.boosts.of([spread], target.shards)])
    clauses = []
    for shard, boosted in zip(target.shards, zip(*columns, strict=True), strict=True):
        query = {"query_string": {"query": " ".join(boosted), "default_field": target.boosts.aliases[shard], **joining}}
        clauses.append({"bool": {"filter": {"term": {"_index": target.generation.index(shard)}}, "must": query}})
    return either(clauses)
