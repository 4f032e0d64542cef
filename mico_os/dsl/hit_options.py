"""Reads what orders the hits and what they show. A body, `top_hits` and `inner_hits` share these options."""

from typing import Any

from mico_os.dsl.facts import BY_SCORE, BodyFacts, Part, SortKey
from mico_os.dsl.queries import QueryReader
from mico_os.dsl.scripts import read_script
from mico_os.records import Json, listed

_HARMLESS = ("from", "size", "_source", "name", "ignore_unmapped")
# They show a shard's own boosts and numbers.
OFF_BY_DEFAULT = ("explain", "version", "seq_no_primary_term")
HIT_OPTIONS = {"sort", "highlight", "fields", "docvalue_fields", "stored_fields", "script_fields", "track_scores"}
HIT_OPTIONS |= {*_HARMLESS, *OFF_BY_DEFAULT}
_OF_GEO_SORTS = {"order", "unit", "mode", "distance_type", "ignore_unmapped", "validation_method", "nested"}
_BOOST_READING_HIGHLIGHTERS = ("plain", "fvh")


def is_off(value: Any) -> bool:
    return value is False or value == "false"


def read_hit_options(facts: BodyFacts, options: Json, part: Part) -> tuple[list[SortKey], bool]:
    """Returns the sort's keys, and whether the hits show scores or depend on them."""
    keys, uses_scores = [], not is_off(options.get("track_scores", False))
    for spec in listed(options.get("sort") or []):
        for name, given in (spec if isinstance(spec, dict) else {spec: {}}).items():
            own = given if isinstance(given, dict) else {"order": given}
            uses_scores |= _read_sort_key(facts, name, own, part)
            order = str(own.get("order", "desc" if name == "_score" else "asc")).lower()
            keys.append(SortKey(name, order == "desc", own.get("missing") == "_first", "format" in own))
    for key in ("fields", "docvalue_fields", "stored_fields"):
        for each in listed(options.get(key, [])):
            name = each["field"] if isinstance(each, dict) else each
            facts.read_field("**" if name == "*" and key == "docvalue_fields" else name, part)  # it takes metadata too
    for each in options.get("script_fields", {}).values():
        uses_scores |= read_script(facts, each["script"], part)
    for key in OFF_BY_DEFAULT:
        if not is_off(options.get(key, False)):
            facts.unknown.append((part, key))
            uses_scores |= key == "explain"
    return keys or [BY_SCORE], uses_scores or not keys


def _read_sort_key(facts: BodyFacts, name: str, options: Json, part: Part) -> bool:
    nested = options.get("nested") or {"filter": options.get("nested_filter")}
    while nested:
        if nested.get("filter"):
            QueryReader(facts, part).read(nested["filter"], "verbatim")
        nested = nested.get("nested")
    if name == "_script":
        return read_script(facts, options["script"], part)
    for field in options.keys() - _OF_GEO_SORTS if name == "_geo_distance" else [name]:
        facts.read_field(field, part)
    return name == "_score"


def read_highlight(facts: BodyFacts, highlight: Json, part: Part) -> bool:
    """Returns whether a highlighter ranks fragments by the boosts of the body's query."""
    reads_boosts = False
    for name, own in (each for fields in listed(highlight.get("fields", {})) for each in fields.items()):
        options = highlight | own
        for field in (name, *options.get("matched_fields", ())):
            facts.read_field(field, part)
        kind = options.get("type", "unified")
        if kind not in ("unified", *_BOOST_READING_HIGHLIGHTERS):
            facts.unknown.append((part, f"the highlighter {kind}"))
        if "highlight_query" in options:
            QueryReader(facts, part).read(options["highlight_query"], "verbatim")
        elif facts.has_more_like_this:  # an engine does not highlight the terms that it picks, but would ours
            facts.unknown.append((part, "highlighting beside more_like_this"))
        elif kind != "unified":
            reads_boosts |= str(options.get("number_of_fragments")) != "0" or options.get("order") == "score"
    return reads_boosts


def read_inner_hits(facts: BodyFacts, options: Json, part: Part) -> tuple[list[SortKey], bool]:
    """As `read_hit_options`, for hits inside a hit or a bucket, which nothing puts right afterwards."""
    facts.has_inner_hits = True
    facts.unknown += [(part, key) for key in options.keys() - HIT_OPTIONS]
    if "highlight" in options and read_highlight(facts, options["highlight"], part):
        facts.unknown.append((part, "a highlighter of inner hits"))
    return read_hit_options(facts, options, part)


def breaks_score_ties(keys: list[SortKey]) -> bool:
    """Scores that tie in one index differ in their last bits between our shards, so a later key would never decide."""
    return any(key.name == "_score" for key in keys[:-1])
