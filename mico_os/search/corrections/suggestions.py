"""Suggesters. Each shard would judge a word by its own documents, and a topic's shard lacks most words.

So the shards are asked for every near word, and the term suggester's rules are applied here, to the whole corpus.
"""

import math
from collections.abc import Iterator

from rapidfuzz.distance import OSA

from mico_os.generations.statistics import FieldStatistics
from mico_os.generations.view import View
from mico_os.records import Json

_MODES = ("missing", "popular", "always")
_NUMBERS = ("size", "shard_size", "min_doc_freq", "max_term_freq", "max_inspections")
_EVERY_NEAR_WORD = 2000
_UNFILTERED = {"suggest_mode": "always", "min_doc_freq": 0, "max_term_freq": 1e9}
_UNFILTERED |= {"size": _EVERY_NEAR_WORD, "shard_size": _EVERY_NEAR_WORD}


def _suggesters(options: Json) -> Iterator[tuple[str, Json]]:
    given = options.get("suggest")
    return ((name, each) for name, each in (given.items() if isinstance(given, dict) else ()) if isinstance(each, dict))


def _followed(view: View, suggester: Json) -> FieldStatistics | None:
    """The statistics of a term suggester's field. Options that the engine would refuse are left to it."""
    spec = suggester.get("term")
    if not isinstance(spec, dict) or str(spec.get("suggest_mode", "always")).lower() not in _MODES:
        return None
    if not all(type(spec.get(key, 0)) in (int, float) and spec.get(key, 0) >= 0 for key in _NUMBERS):
        return None
    field = view.bundle.catalog.fields.get(str(spec.get("field")))
    statistics = view.statistics.fields.get(field.name) if field else None
    return statistics if statistics and not statistics.shards_with_unknown_terms else None


def unfiltered(view: View, options: Json) -> Json:
    changed = {
        name: own | {"term": own["term"] | _UNFILTERED} for name, own in _suggesters(options) if _followed(view, own)
    }
    return options | {"suggest": options["suggest"] | changed} if changed else options


def filter_suggestions(view: View, options: Json, response: Json) -> bool:
    """For a response to the `unfiltered` options. Says whether the suggestions are now those of one index."""
    exact = True
    for name, suggester in _suggesters(options):
        if statistics := _followed(view, suggester):
            for entry in response.get("suggest", {}).get(name, ()):
                exact &= len(entry["options"]) < _EVERY_NEAR_WORD
                entry["options"], is_sure = _best(entry, suggester["term"], statistics, sum(view.bundle.sizes))
                exact &= is_sure
        else:
            exact &= "completion" in suggester  # it ranks by weights alone
    return exact


def _best(entry: Json, spec: Json, statistics: FieldStatistics, documents: int) -> tuple[list[Json], bool]:
    """As Lucene's DirectSpellChecker chooses. Also returns whether that is sure."""
    word, mode = entry["text"], spec.get("suggest_mode", "missing").lower()
    stats = statistics.stats_of(word)
    holders = stats.documents + (statistics.shards_with(stats) & ~stats.built).bit_count()
    most, least = spec.get("max_term_freq", 0.01), spec.get("min_doc_freq", 0)
    if (mode == "missing" and holders) or holders > (most if most >= 1 else math.ceil(most * documents - 1e-6)):
        return [], True
    floor = max(holders * (mode == "popular"), int(least) if least >= 1 else int(least * documents) - 1)
    options = [each for each in entry["options"] if each["freq"] > floor]
    size = int(spec.get("size", 5))
    kept = int(spec.get("shard_size", max(size, 5)))
    inspected = kept * int(spec.get("max_inspections", 5))
    edits = {each["text"]: OSA.distance(word, each["text"]) for each in options}
    options.sort(key=lambda each: (edits[each["text"]] / min(len(word), len(each["text"])), each["text"]))
    # Words that are two edits away are looked at only if too few are one away.
    nearest = [each for each in options if edits[each["text"]] == 1][:inspected]
    if len(nearest) < inspected:
        nearest += [each for each in options[:inspected] if each not in nearest]
    first, second = ("freq", "score") if str(spec.get("sort")).lower() == "frequency" else ("score", "freq")
    nearest.sort(key=lambda each: (-each[first], -each[second], each["text"]))
    # Under another measure of distance, which words Lucene inspects depends on the order in which it meets them.
    return nearest[: min(size, kept)], spec.get("string_distance", "internal") == "internal" or len(
        options
    ) <= inspected
