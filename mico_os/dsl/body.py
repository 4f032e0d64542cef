"""Reads a whole search body, once, into `BodyFacts`.

The rule is to know what is safe, and not to look for what is unsafe: any key, clause, aggregation or option that has no
case in this package goes into `unknown`. The client then flags its result, and the proxy lets the source answer.
"""

import math
from collections.abc import Sequence
from typing import Any

from mico_os.dsl.aggregations import AGGREGATIONS, read_aggregations
from mico_os.dsl.clause_options import is_count
from mico_os.dsl.facts import BodyFacts, Part
from mico_os.dsl.hit_options import HIT_OPTIONS, breaks_score_ties, read_highlight, read_hit_options, read_inner_hits
from mico_os.dsl.queries import MALFORMED, QueryReader
from mico_os.dsl.scripts import read_script
from mico_os.dsl.vectors import ranking_search, searches_in, top_level_specs
from mico_os.errors import UsageError
from mico_os.records import Json, listed

MAX_DEPTH = 100
DEFAULT_RESCORE_WINDOW = 10

_MAX_JOINED_NEIGHBOURS = 500  # each becomes a clause, and an engine takes 1,024
_TOP_LEVEL = ("knn", "retriever")
_HARMLESS = {"track_total_hits", "timeout", "search_after", "profile", "stats", "suggest", *HIT_OPTIONS}
# With one of these, a search sees more of a `knn` query's matches than its page.
_PAST_THE_PAGE = {"sort", "post_filter", "rescore", "collapse", "search_after", "terminate_after", *AGGREGATIONS}
_PART_OF: dict[str, Part] = {"rescore": "hits", "collapse": "hits", "aggs": "facets", "aggregations": "facets"}


def read_body(clause: Any, filters: Sequence[Any], options: Json, size: int = 10, has_text: bool = False) -> BodyFacts:
    """`clause` is the body's query or None, `filters` must hold beside it, and `options` are the body's other keys.

    With `has_text`, a text stands in for a missing query.
    """
    facts = BodyFacts(is_ascii=_is_ascii([clause, *filters, *options.values()]))
    matches = QueryReader(facts, "matches")
    if clause is not None:
        matches.read(clause, "scored")
    for each in filters:
        matches.read(each, "filter")
    for key, value in options.items():
        try:
            if key not in _HARMLESS:
                _read_key(facts, matches, key, value)
        except MALFORMED:
            facts.unknown.append((_PART_OF.get(key, "matches"), f"a malformed {key}"))
    try:
        _read_hits(facts, matches, options)
    except MALFORMED:
        facts.unknown.append(("hits", "a malformed option"))
    if not options.keys().isdisjoint(AGGREGATIONS):
        facts.facets = max(facts.facets, 1)  # malformed ones are sent too, for the engine to refuse
    is_top_level = not options.keys().isdisjoint(_TOP_LEVEL)
    if (facts.knn_queries or facts.has_score_function or is_top_level) and not (has_text and clause is None):
        _read_vectors(facts, clause, options, size)
    facts.searches_beside_query = "suggest" in options or (is_top_level and not (facts.vector or facts.joins_vectors))
    return facts


def _is_ascii(level: list[Any]) -> bool:
    """Of all strings in some values. It also refuses a depth that the readers' recursion could not follow."""
    is_ascii = True
    for _ in range(MAX_DEPTH):
        deeper: list[Any] = []
        for value in level:
            if isinstance(value, str):
                is_ascii = is_ascii and value.isascii()
            elif isinstance(value, dict):
                deeper += value.values()
            elif isinstance(value, list | tuple):
                deeper += value
        if not (level := deeper):
            return is_ascii
    raise UsageError(f"the body or a filter is nested more than {MAX_DEPTH} deep")


def _read_key(facts: BodyFacts, matches: QueryReader, key: str, value: Any) -> None:
    if key == "post_filter":
        matches.read(value, "filter")
    elif key == "min_score":
        facts.uses_scores.add("matches")
    elif key in AGGREGATIONS:
        read_aggregations(facts, {key: value})
    elif key == "rescore":
        _read_rescorers(facts, listed(value))
    elif key == "collapse":
        facts.read_field(value["field"], "hits")
        for inner in listed(value.get("inner_hits", [])):
            keys, uses_scores = read_inner_hits(facts, inner, "hits")
            facts.uses_scores.update(["hits"] if uses_scores else [])
            if breaks_score_ties(keys):
                facts.unknown.append(("hits", "ties among inner hits"))
    elif key in ("runtime_mappings", "derived"):
        facts.defined_fields += value
        for each in value.values():
            if "script" in each:
                read_script(facts, each["script"], "matches")
    elif key == "knn" or (key == "retriever" and list(value) == ["knn"]):
        for search in listed(value if key == "knn" else value["knn"]):
            facts.read_field(search["field"], "matches")
            for each in listed(search.get("filter", [])):
                matches.read(each, "verbatim")
    else:
        facts.unknown.append(("matches", key))


def _read_rescorers(facts: BodyFacts, rescorers: list[Any]) -> None:
    facts.uses_scores.add("hits")
    for each in rescorers:
        QueryReader(facts, "hits").read(each["query"]["rescore_query"], "scored")
        if not is_count(each.get("window_size", 0)):
            raise ValueError
    facts.rescore_windows = [int(each.get("window_size", DEFAULT_RESCORE_WINDOW)) for each in rescorers]


def _read_hits(facts: BodyFacts, matches: QueryReader, options: Json) -> None:
    facts.sort_keys, uses_scores = read_hit_options(facts, options, "hits")
    for inner, is_filtered in matches.inner_hits:
        if read_inner_hits(facts, inner, "hits")[1]:
            uses_scores = True
            if is_filtered:
                facts.unknown.append(("hits", "the scores of a filter's inner hits"))
    if uses_scores:
        facts.uses_scores.add("hits")
    if "highlight" in options:
        facts.highlights_by_boost = read_highlight(facts, options["highlight"], "hits")


def _read_vectors(facts: BodyFacts, clause: Any, options: Json, size: int) -> None:
    search = ranking_search(clause, options, size)
    is_alone = search and facts.knn_queries == (search.form in ("opensearch", "elasticsearch"))
    if search and is_alone and (search.k is None or options.keys().isdisjoint(_PAST_THE_PAGE)):
        facts.vector = search
        return
    searches = searches_in(options | {"query": clause}, size)
    is_all_read = len(searches) == facts.knn_queries + len(top_level_specs(options))
    facts.joins_vectors = is_all_read and 0 < sum(each.k or math.inf for each in searches) <= _MAX_JOINED_NEIGHBOURS
