"""Reads aggregations. Those listed here give one index's result, however the documents are spread over shards."""

from typing import Any

from mico_os.dsl.facts import BodyFacts
from mico_os.dsl.hit_options import breaks_score_ties, read_inner_hits
from mico_os.dsl.queries import QueryReader
from mico_os.dsl.scripts import read_script
from mico_os.records import Json, listed

AGGREGATIONS = ("aggs", "aggregations")
TERMS_KINDS = ("terms", "multi_terms")

_OF_VALUES = {"min", "max", "sum", "avg", "value_count", "stats", "extended_stats", "cardinality", "string_stats"}
_OF_VALUES |= {"geo_bounds", "geo_centroid", "geo_distance", "missing"}
_OF_VALUES |= {"histogram", "date_histogram", "range", "date_range", "ip_range"}
# They work on finished buckets, after the shards' have been merged.
_PIPELINES = {f"{each}_bucket" for each in ("avg", "sum", "min", "max", "stats", "extended_stats", "percentiles")}
_PIPELINES |= {"bucket_script", "bucket_selector", "bucket_sort", "cumulative_sum", "derivative", "serial_diff"}
_PIPELINES |= {"moving_fn", "moving_avg"}
_GRIDS = ("geohash_grid", "geotile_grid")
_COMPARED_WITH_ALL = ("significant_terms", "significant_text")


def read_aggregations(facts: BodyFacts, holder: Json) -> None:
    """`holder` is a body, or an aggregation that may have others inside it."""
    for aggregation in (each for key in AGGREGATIONS for each in holder.get(key, {}).values()):
        (kind,) = aggregation.keys() - {*AGGREGATIONS, "meta"}
        facts.facets += 1
        if not _read(facts, kind, aggregation[kind]):
            facts.unknown.append(("facets", f"the aggregation {kind}"))
            facts.uses_scores.add("facets")  # as it may
            facts.facets_read_non_matches |= kind in _COMPARED_WITH_ALL
        read_aggregations(facts, aggregation)


def _read(facts: BodyFacts, kind: str, spec: Json) -> bool:
    """Returns whether the aggregation is known."""
    if kind in TERMS_KINDS:
        for source in spec["terms"] if kind == "multi_terms" else [spec]:
            _read_values(facts, source)
        facts.facets_read_non_matches |= str(spec.get("min_doc_count")) == "0"
        # Each shard applies such a limit by itself, and buckets that fall to it leave `sum_other_doc_count`.
        return int(spec.get("min_doc_count", 1)) <= 1 and int(spec.get("shard_min_doc_count", 0)) <= 1
    if kind in _OF_VALUES or kind in _GRIDS or kind in ("percentiles", "percentile_ranks"):
        _read_values(facts, spec)
        # A grid cuts each shard's cells without saying so. A t-digest depends on the order of its values.
        return kind in _OF_VALUES or (
            spec.keys().isdisjoint(("size", "shard_size")) if kind in _GRIDS else "hdr" in spec
        )
    if kind == "weighted_avg":
        _read_values(facts, spec["value"])
        _read_values(facts, spec["weight"])
    elif kind == "composite":
        for source in (own for named in spec["sources"] for each in named.values() for own in each.values()):
            _read_values(facts, source)
    elif kind in ("filter", "filters", "adjacency_matrix"):
        clauses = [spec] if kind == "filter" else spec["filters"]
        for clause in clauses.values() if isinstance(clauses, dict) else listed(clauses):
            QueryReader(facts, "facets").read(clause, "verbatim")
    elif kind == "top_hits":
        keys, uses_scores = read_inner_hits(facts, spec, "facets")
        if uses_scores:
            facts.uses_scores.add("facets")
        return not breaks_score_ties(keys)
    elif kind == "global":
        facts.facets_read_non_matches = True
    else:
        return kind in _PIPELINES or kind in ("nested", "reverse_nested")
    return True


def _read_values(facts: BodyFacts, source: Any) -> None:
    if "field" in source:
        facts.read_field(source["field"], "facets")
    if "script" in source and read_script(facts, source["script"], "facets"):
        facts.uses_scores.add("facets")
