"""What a search returns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from mico_os.records import Json


@dataclass(slots=True)
class Hit:
    id: str
    score: float | None  # None where the engine sorted by a field
    source: Json
    shard: int
    highlight: dict[str, list[str]]


@dataclass(slots=True, kw_only=True)
class Cost:
    """Each share is of what exhaustive search costs. Sizes are those of the last build or sync."""

    shards: int
    documents: int  # the resource cost
    documents_share: float
    postings_share: float = 1.0  # of the query's text terms; for a query with none, the share of the documents
    largest_shard: int  # the latency cost
    largest_shard_share: float
    counting_shards: int = 0  # asked only for counts or facets, without scores
    requests: int  # round trips to the engine
    route_ms: float
    engine_ms: float
    total_ms: float


@dataclass(slots=True, kw_only=True)
class Comparison:
    overlap: float  # the share of the exhaustive hits that were kept
    selective_ms: float
    exhaustive_ms: float


@dataclass(slots=True, kw_only=True)
class Result:
    hits: list[Hit]
    shards: list[int]  # those that answered, best first
    cost: Cost
    total: int
    total_is_exact: bool  # else a lower bound
    aggregations: Json
    aggregations_are_partial: bool
    approximate_scores: bool
    widened: bool
    failed_shards: dict[int, str]  # with the reason; empty unless allow_partial is set
    generation: str
    raw: Json
    comparison: Comparison | None = None


def overlap(hits: Sequence[Hit], reference: Sequence[Hit]) -> float:
    """The share of `reference` that `hits` keeps. A hit tied with the last of `reference` is as good as it."""
    if not reference:
        return 1.0
    ids, last = {hit.id for hit in reference}, reference[-1].score
    kept = sum(
        hit.id in ids or bool(hit.score and last and math.isclose(hit.score, last, rel_tol=1e-5)) for hit in hits
    )
    return min(kept / len(reference), 1.0)
