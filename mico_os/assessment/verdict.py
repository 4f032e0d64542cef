"""The result of `assess`: the verdict, its reason and its figures."""

import collections
from collections.abc import Callable, Sequence
from statistics import fmean

import numpy as np

from mico_os.assessment import kinds, saving
from mico_os.assessment.best_case import Prices
from mico_os.assessment.proxy_replay import Outcome, Replayed
from mico_os.assessment.traffic import Traffic
from mico_os.evaluation.ranking_quality import QUALITY_NAMES, compare_quality, quality_of_rankings
from mico_os.evaluation.replay.turns import Ratio, cpu_saving, mean_of
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.inputs.messages import plural
from mico_os.model import cost_model
from mico_os.model.cost_model import WORTHWHILE_SAVING
from mico_os.proxy.sampling.coverage import OVERLAP_TOLERANCE
from mico_os.records import Json

_FEW_SHARDS = 8  # a search for hits visits about half as many of ours, and each visit costs more
_FEW_REQUESTS = 300
_PRICE_FACTORS = 0.25, 4  # past these, the gap is in the prices of the searches that stay with the source
_OBSTACLES = {
    "several indices": "the name stands for several indices; assess the one that is searched most",
    "filtered alias": "the alias has a filter or a search routing",
    "search pipeline": "the index has a default search pipeline",
    "read block": "the index is blocked for reading",
}

Priced = Sequence[tuple[kinds.Search, Prices]]
PriceByMatches = Callable[[kinds.Search, int], Prices]


def _saving_of(priced: Priced) -> float:
    return sum(each.on_source for _, each in priced) / sum(each.with_us for _, each in priced)


def _by_kind(traffic: Traffic, priced: Priced, source_shards: int) -> list[Json]:
    """A kind that is too rare to be held out has no figures."""
    rows = []
    for kind, share in traffic.shares_by_kind().items():
        own = [each for each in priced if each[0].kind == kind]
        gain = _saving_of(own) if own else None
        why = kinds.WHY_NO_GAIN.get(kind, "the source is as cheap")
        if source_shards <= _FEW_SHARDS and kind not in kinds.NEVER_SERVED:
            why = "few shards are cheap to search already"
        rows.append(
            {"kind": kind, "share": share, "saving": gain, "by_shards": None, "overlap": None}
            | {"why": why if kind in kinds.NEVER_SERVED or (gain and gain < WORTHWHILE_SAVING) else None}
        )
    return rows


def _hindrance(rows: Sequence[Json], source_shards: int) -> str:
    """What keeps the most searches from gaining."""
    hindered = [each for each in rows if each["why"]]
    if not hindered:
        return "The searches are cheap already."
    if source_shards <= _FEW_SHARDS and hindered[0]["kind"] not in kinds.NEVER_SERVED:
        return f"An index of {plural(source_shards, 'shard')} is cheap to search already."
    return f"For {hindered[0]['share']:.0%} of the searches ({hindered[0]['kind']}), {hindered[0]['why']}."


def _notes(traffic: Traffic) -> list[str]:
    notes = []
    if field := traffic.tenant_field:
        is_routed = kinds.ROUTED in traffic.shares_by_kind()
        notes.append(
            f"The searches filter by tenant ({field}). The engine's own routing "
            f"{'already sends' if is_routed else 'by that field would send'} each to one shard, which no copy can beat."
        )
    if not traffic.is_fair_sample:
        notes.append("A slow log or a list of top queries holds the dearest searches, and is no fair sample.")
    if not traffic.are_bodies:
        notes.append("The log has only texts, taken as plain searches. If yours have facets or sorts, give --bodies.")
    if len(traffic.searches) < _FEW_REQUESTS:
        notes.append(f"Distinct searches: only {len(traffic.searches)}. For a verdict to rely on, give some thousands.")
    return notes


def before_building(source: SourceIndex, documents: int, traffic: Traffic, best: Priced) -> Json:
    """The whole result where nothing will be built. The savings by kind are then the best that could be had."""
    rows, best_saving = _by_kind(traffic, best, source.shards), _saving_of(best)
    reason = f"{_hindrance(rows, source.shards)} At best the engine would do {1 / best_saving:.0%} of its work."
    if source.obstacle:
        reason = f"The proxy would leave every search to the source: {_OBSTACLES[source.obstacle]}."
    unknown = ["saving", "saving_range", "measured_saving", "estimated_saving", "overlap", "source_overlap", "copy"]
    unknown += ["by_shards", "break_even_searches_per_second", *QUALITY_NAMES, "against_exhaustive"]
    return {
        "index": source.name,
        "verdict": "no gain",
        "reason": reason,
        **dict.fromkeys(unknown),
        "best_saving": best_saving,
        "source": {"documents": documents, "shards": source.shards, "bytes": source.stored_bytes()},
        "requests": traffic.requests,
        "held_out": 0,
        "judged": 0,
        "kinds": rows,
        "rounds": [],
        "notes": _notes(traffic),
    }


def _overlaps(outcomes: Sequence[Outcome]) -> tuple[float | None, float | None]:
    """Ours and the source's own, on the first pages that the shards answered, or else on all."""
    pages = [each for each in outcomes if each.truth.size and each.search.kind != kinds.LATER_PAGE]
    pages = [each for each in pages if each.reason is None] or pages
    ours = mean_of(each.truth.kept_by(each.found.ids, each.found.ranks) for each in pages)
    return ours, mean_of(each.truth.kept_by(each.by_source.ids, each.by_source.ranks) for each in pages)


def _relevance(traffic: Traffic, outcomes: Sequence[Outcome]) -> Json:
    judgments = traffic.log.judgments() if traffic.log else {}
    first_pages = (each for each in outcomes if each.search.kind != kinds.LATER_PAGE and each.truth.size)
    judged = {each.search.text: each for each in first_pages if each.search.text in judgments}
    grades = [judgments[text] for text in judged]
    rankings = [each.found.ids for each in judged.values()], [each.truth.page for each in judged.values()]
    return {"judged": len(judged), **compare_quality(*(quality_of_rankings(each, grades) for each in rankings))}


def _as_served(outcomes: Sequence[Outcome], unplanned: PriceByMatches, shards_factor: float = 1) -> Priced:
    priced = []
    for each in outcomes:
        matches = (each.truth.total or {}).get("value", 0)
        on_source = each.bill.on_source or unplanned(each.search, matches).on_source
        priced.append((each.search, Prices(on_source, shards_factor * each.bill.spent + on_source * bool(each.reason))))
    return priced


def _judged(gain: Ratio, overlap: float | None, coverage: float, hindrance: str) -> tuple[str, str]:
    if gain.value < WORTHWHILE_SAVING:
        work = f"The engine would do {1 / gain.value:.0%} of its work"
        return "no gain", f"{hindrance} {work}{', which does not pay for a copy' * (gain.value >= 1)}."
    if overlap is not None and overlap < coverage - OVERLAP_TOLERANCE:
        return "no gain", f"First pages would keep {overlap:.0%} of the true hits, and the target is {coverage:.0%}."
    reason = f"The engine would do {1 / gain.value:.0%} of the work that it does now."
    if gain.low < WORTHWHILE_SAVING:
        reason += " The range reaches down to no gain, so confirm it with `mico-os serve --shadow`."
    return "gain", reason


def after_replay(
    before: Json,
    traffic: Traffic,
    replayed: Replayed,
    unplanned: PriceByMatches,
    coverage: float,
) -> Json:
    """`unplanned` prices a search that never reached a plan, from its matches."""
    outcomes, source_shards = replayed.outcomes, before["source"]["shards"]
    priced, on_shards = _as_served(outcomes, unplanned), sum(each.bill.spent for each in outcomes)
    estimate = saving.estimated([each for _, each in priced], on_shards)
    measured, by_shards = cpu_saving(replayed.ours, replayed.source), fmean(each.reason is None for each in outcomes)
    gain = saving.combined(estimate, measured, by_shards)
    # The kinds cannot be measured apart. So the price of the shards' work is scaled until they add up to the whole.
    correction = sum(each.on_source for _, each in priced) * (1 / gain.value - 1 / estimate.value)
    priced = _as_served(outcomes, unplanned, float(np.clip(1 + correction / (on_shards or 1), *_PRICE_FACTORS)))
    rows, (overlap, source_overlap) = _by_kind(traffic, priced, source_shards), _overlaps(outcomes)
    for row in rows:
        if own := [each for each in outcomes if each.search.kind == row["kind"]]:
            row["by_shards"] = fmean(each.reason is None for each in own)
            row["overlap"] = _overlaps(own)[0] if row["by_shards"] else None
            ((reason, _),) = collections.Counter(each.reason for each in own).most_common(1)
            row["why"] = row["why"] and kinds.WHY_DECLINED.get(reason or "", row["why"])
    verdict, reason = _judged(gain, overlap, coverage, _hindrance(rows, source_shards))
    saved = fmean(each.on_source for _, each in priced) * (1 - 1 / gain.value)
    return before | _relevance(traffic, outcomes) | {
        "verdict": verdict,
        "reason": reason,
        "saving": gain.value,
        "saving_range": [gain.low, gain.high],
        "measured_saving": measured and measured.value,
        "estimated_saving": estimate.value,
        "overlap": overlap,
        "source_overlap": source_overlap,
        "by_shards": by_shards,
        "break_even_searches_per_second": cost_model.following_per_second(source_shards) / saved if saved > 0 else None,
        "held_out": len(outcomes),
        "kinds": rows,
        "rounds": [
            {"with_ms": ours.cpu_ms, "without_ms": own.cpu_ms}
            for ours, own in zip(replayed.ours, replayed.source, strict=True)
            if measured
        ],
    }  # fmt: skip
