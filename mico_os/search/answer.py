"""The answer stage: a plan's responses become one result, with its cost."""

import logging
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from mico_os.generations.manifest import shard_of
from mico_os.generations.statistics import mask_of
from mico_os.records import Json
from mico_os.search.plan import Plan
from mico_os.search.result import Cost, Hit, Result
from mico_os.search.run import Responses

log = logging.getLogger(__name__)


class Timing(NamedTuple):
    """By `time.perf_counter`."""

    started: float
    planned: float


def answer(plan: Plan, responses: Responses, timing: Timing) -> Result:
    compiled, query = plan.compiled, plan.compiled.query
    request, main = plan.hits or plan.counts, responses.hits or responses.counts
    assert request and main
    both = [each for each in (responses.hits, responses.counts) if each]
    reported = both if query.exact_total or query.exact_facets or query.allow_partial else [main]
    failed = {shard: reason for each in reported for shard, reason in each.failed.items()}
    if failed:
        log.warning("shards %s of %r did not answer", sorted(failed), compiled.index.engine.name)
    total = _total(plan, responses)
    raw = main.body | {"hits": {"total": total} | main.body["hits"] | {"total": total}}
    if "aggregations" in both[-1].body:
        raw["aggregations"] = both[-1].body["aggregations"]
    compiled.index.view.bundle.hide_own_fields(raw)
    shards = [shard for shard in request.shards if shard not in main.failed]
    is_spread = compiled.is_rewritten and compiled.index.view.generation.shards > 1
    return Result(
        hits=_hits(raw, query.hides_ids),
        shards=shards,
        total=total["value"],
        total_is_exact=total["relation"] == "eq",
        aggregations=raw.get("aggregations", {}),
        aggregations_are_partial="aggregations" in raw and not _has_whole_facets(plan, responses, is_spread),
        approximate_scores=any(each.is_approximate for each in both)
        or (compiled.is_rewritten and query.facts.is_unknown("matches", "hits")),
        widened=plan.is_widened,
        failed_shards=failed,
        generation=compiled.index.view.generation.id,
        raw=raw,
        cost=_cost(plan, responses, shards, timing),
    )


def with_work_of(earlier: Sequence[Result], last: Result, side_by_side: bool = False) -> Result:
    """The result of a search that others were made for, with their shards, costs and flaws."""
    results = [*earlier, last]
    costs, join = [each.cost for each in results], max if side_by_side else sum
    added = {key: sum(getattr(each, key) for each in costs) for key in ("documents", "route_ms")}
    added |= {key: join(getattr(each, key) for each in costs) for key in ("requests", "engine_ms", "total_ms")}
    added |= {key: max(getattr(each, key) for each in costs) for key in ("largest_shard", "largest_shard_share")}
    shards = list(dict.fromkeys(shard for each in results for shard in each.shards))
    # Exhaustive search would visit each shard once for each of them too.
    share = sum(each.documents_share for each in costs) / len(results)
    return replace(
        last,
        shards=shards,
        cost=replace(last.cost, shards=len(shards), documents_share=share, **added),
        approximate_scores=any(each.approximate_scores for each in results),
        widened=any(each.widened for each in results),
        failed_shards={shard: reason for each in results for shard, reason in each.failed_shards.items()},
    )


def _hits(raw: Json, hides_ids: bool) -> list[Hit]:
    hits: dict[str, Hit] = {}
    for hit in raw["hits"]["hits"]:
        key = hit.pop("_id") if hides_ids else hit["_id"]
        if key not in hits:  # a document is in two shards for a moment while an edit moves it
            shard = shard_of(hit["_index"])
            hits[key] = Hit(key, hit["_score"], hit.get("_source", {}), shard, hit.get("highlight", {}))
    return list(hits.values())


def _total(plan: Plan, responses: Responses) -> Json:
    """What the requests counted, and the lower bounds of the shards that did not count."""
    query, (at_least, at_most) = plan.compiled.query, plan.estimates.totals.bounds_of(plan.uncounted)
    value, is_exact = int(at_least), at_least == at_most
    counting = [(each, own) for each, own in ((plan.counts, responses.counts), (plan.hits, responses.hits)) if each]
    for request, response in counting:
        assert response
        is_exact &= not response.failed
        if request.total and (found := response.body["hits"].get("total")):
            # OpenSearch 3 also says "terminated early" of a search for no hits, which has counted them all.
            is_cut_short = "terminate_after" in query.options and response.body.get("terminated_early")
            value, is_exact = value + found["value"], is_exact and found["relation"] == "eq" and not is_cut_short
        elif request.total:
            is_exact = False
        if request.on_source:
            break
    if value > query.total_limit > 0 and (plan.compiled.is_rewritten or not is_exact):
        value, is_exact = int(query.total_limit), False
    if responses.hits and (shown := len(responses.hits.body["hits"]["hits"])):
        value = max(value, query.offset + shown) if not is_exact else value
    return {"value": value, "relation": "eq" if is_exact else "gte"}


def _has_whole_facets(plan: Plan, responses: Responses, is_spread: bool) -> bool:
    request, response = (
        (plan.hits, responses.hits) if plan.hits and plan.hits.facets else (plan.counts, responses.counts)
    )
    assert request and response
    if request.on_source:
        return True
    query = plan.compiled.query
    is_left_out = plan.compiled.possible_shards(for_facets=True) & ~mask_of(request.shards)
    is_unknown = query.facts.is_unknown("matches", "facets") and is_spread
    return not (is_left_out or response.failed or response.has_cut_facets or is_unknown)


def _cost(plan: Plan, responses: Responses, shards: list[int], timing: Timing) -> Cost:
    bundle, postings = plan.compiled.index.view.bundle, plan.estimates.postings
    searched = [bundle.sizes[shard] for shard in shards]
    documents, largest = sum(searched), max(searched, default=0)
    all_documents, largest_of_all = bundle.exhaustive_cost
    share, all_postings = documents / all_documents, sum(postings)
    return Cost(
        shards=len(shards),
        counting_shards=len(plan.counts.shards) if plan.counts and plan.hits else 0,
        documents=documents,
        documents_share=share,
        postings_share=sum([postings[shard] for shard in shards]) / all_postings if all_postings else share,
        largest_shard=largest,
        largest_shard_share=largest / largest_of_all,
        requests=responses.round_trips,
        route_ms=(timing.planned - timing.started) * 1000,
        engine_ms=responses.engine_ms,
        total_ms=(time.perf_counter() - timing.started) * 1000,
    )
