"""The estimated saving on an index's own traffic, and whether to go live."""

from typing import NamedTuple

from mico_os.model import cost_model
from mico_os.proxy.reporting.metrics import Totals
from mico_os.proxy.sampling.coverage import OVERLAP_TOLERANCE, SAMPLE_PRICE, SETTLED_RATE
from mico_os.records import Json

_FEWEST_PRICED = 30  # searches. With fewer, one odd body could decide
_FEWEST_SAMPLES = 30


class EngineWork(NamedTuple):
    """Since the start, in the cost model's milliseconds. In shadow, as it would have been live."""

    without: float
    searches: float
    samples: float
    following: float

    @property
    def saving(self) -> float:
        return self.without / (self.searches + self.samples + self.following)


def engine_work(totals: Totals, following: float, shadow: bool) -> EngineWork | None:
    """A search that was not priced went to the source, and is taken to cost what the others would have there."""
    sums, searches = totals.sums, totals.answers.total()
    if not (priced := sums["source_price_count"]):
        return None
    mean, considered = sums["source_price_sum"] / priced, max(totals.trials.total() if shadow else searches, priced)
    with_us = (sums["served_price_sum"] + mean * (considered - priced)) / considered
    searches = max(searches, int(priced))
    return EngineWork(mean * searches, with_us * searches, sums["sample_price_sum"], following)


class Verdict(NamedTuple):
    go_live: bool | None  # None where it is too early to say
    headline: str
    reason: str


def _chief_cause(own: Json, work: EngineWork, shadow: bool) -> str:
    counts = own["trials" if shadow else "searches"]
    if work.without >= cost_model.WORTHWHILE_SAVING * work.searches:
        is_sampling = work.samples > work.following
        return (
            "Samples cost most of the gain: lower --sample."
            if is_sampling
            else "So few searches do not pay for following."
        )
    if counts["source"] > counts["shards"]:
        return f"Most searches stay with the source, chiefly for: {next(iter(counts['reasons']))}."
    return "The source is nearly as cheap to search as the shards."


def verdict(own: Json, priced: int, shadow: bool, coverage: float, sampling_settles: bool) -> Verdict:
    """`own` is the index's part of the status. Where sampling settles, its costly start does not count."""
    overlap, work = own["overlap"], own["engine_ms"] and EngineWork(**own["engine_ms"])
    no = "Do not go live" if shadow else "The proxy does not pay"
    if not work or priced < _FEWEST_PRICED:
        if doubt := cost_model.doubt_of_gain(own["documents"], own["source_shards"]):
            return Verdict(None, "No gain is expected", f"The index cannot gain on plain searches: {doubt}.")
        return Verdict(None, "Too early to say", f"It needs {_FEWEST_PRICED} searches that the shards could answer.")
    if sampling_settles:
        work = work._replace(samples=min(work.samples, SETTLED_RATE * SAMPLE_PRICE * work.without))
    does = f"{'Once sampling has settled, the' if work.saving > 1.05 * own['saving'] else 'The'} engine"
    does += f" {'would do' if shadow else 'does'} {1 / work.saving:.0%} of the work that it does without mico-os"
    if work.saving < cost_model.WORTHWHILE_SAVING:
        return Verdict(False, no, f"{does}. {_chief_cause(own, work, shadow)}")
    if overlap is not None and own["samples"] >= _FEWEST_SAMPLES and overlap < coverage - OVERLAP_TOLERANCE:
        return Verdict(False, no, f"First pages keep {overlap:.0%} of the true hits, and the target is {coverage:.0%}.")
    kept = "" if overlap is None else f", and first pages keep {overlap:.0%} of the true hits"
    return Verdict(True, "Go live" if shadow else "The proxy pays", f"{does}{kept}.")
