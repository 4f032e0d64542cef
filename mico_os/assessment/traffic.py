"""An index's searches, each as often as its log holds it, and the part of them that is held out."""

import collections
import dataclasses
import logging
import random
import zlib
from collections.abc import Container, Sequence
from typing import NamedTuple

import orjson

from mico_os.assessment import kinds
from mico_os.assessment.tenants import has_custom_routing, single_values, tenant_field
from mico_os.errors import InputError
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex, plain_body
from mico_os.generations.catalog import Catalog, matcher
from mico_os.indexing.sources.source_index import SourceIndex
from mico_os.inputs import QueryLog, ReadOptions, Source, read_log
from mico_os.inputs.logs.bodies import read_traffic
from mico_os.inputs.messages import listed
from mico_os.inputs.traffic.searches import Search as Recorded
from mico_os.records import Json
from mico_os.search.query import with_ids

log = logging.getLogger(__name__)

# A third is held out, within these bounds. The most fix the overlap to about half a point.
_FEWEST_HELD_OUT, _MOST_HELD_OUT = 50, 1000
_MOST_TRAINING_BODIES = 5000  # the build asks the source for the hits of each


class Traffic(NamedTuple):
    searches: list[tuple[kinds.Search, int]]  # each with how often it was asked
    log: QueryLog | None  # with any clicks or judgments
    are_bodies: bool  # and not texts, for which we have made up a plain body
    is_fair_sample: bool
    tenant_field: str | None

    @property
    def requests(self) -> int:
        return sum(times for _, times in self.searches)

    def shares_by_kind(self) -> dict[str, float]:
        counts = collections.Counter[str]()
        for search, times in self.searches:
            counts[search.kind] += times
        return {kind: count / counts.total() for kind, count in counts.most_common()}

    def held_out(self) -> list[kinds.Search]:
        """Evenly spaced through all requests, so that each kind and each frequent search has its true share."""
        requests = self.requests
        size = min(max(requests // 3, _FEWEST_HELD_OUT), _MOST_HELD_OUT, requests)
        ordered = sorted(self.searches, key=lambda each: (each[0].kind, zlib.crc32(orjson.dumps(each[0].body))))
        chosen, passed = list[kinds.Search](), 0
        for search, times in ordered:
            passed += times
            chosen += [search] * (round(passed * size / requests) - len(chosen))
        random.Random(0).shuffle(chosen)
        return chosen

    def to_train_on(self, held_out: list[kinds.Search]) -> Json:
        """The arguments of `index`. They have no text that is held out, however often it was asked."""
        unseen, training = {each.identity for each in held_out}, dict[str, object]()
        usable = (each for each, _ in self.searches if each.identity and each.kind not in kinds.NEVER_SERVED)
        if self.are_bodies and (bodies := [each.body for each in usable if each.identity not in unseen]):
            training["bodies"] = random.Random(0).sample(bodies, min(len(bodies), _MOST_TRAINING_BODIES))
        if self.log and (queries := [each for each in self.log.queries if each.casefold() not in unseen]):
            links = [each for each in self.log.links if each.query.casefold() not in unseen]
            training["log"] = dataclasses.replace(self.log, queries=queries, links=links)
        return training


def read_searches(
    source: SourceIndex,
    ordinary: OrdinaryIndex,
    bodies: Source | None,
    texts: Source | None,
    read: ReadOptions,
    exact_totals: bool,
) -> Traffic:
    """Given both, the bodies are the traffic, and the log adds to the training and judges relevance."""
    query_log = None if texts is None else read_log(texts, read)
    recorded = read_traffic(bodies, read) if bodies is not None else query_log.traffic if query_log else None
    assert recorded
    own = collections.Counter(_of_source(recorded.searches, source))
    counted = [(each.body, times, _is_routed(each, source)) for each, times in own.items() if each.body is not None]
    plain = _plain_searches(query_log, recorded.searches, own) if query_log and bodies is None else {}
    fields = _searched_fields(source, read) if plain else []
    counted += [(plain_body(text, fields), times, False) for text, times in plain.items()]
    if not counted:
        raise InputError("the log holds no searches")
    tenant = tenant_field([(body, times) for body, times, _ in counted])
    # Bodies do not show a `routing`. Where documents have one, an application that filters by tenant will give it.
    routing_field = tenant if tenant and has_custom_routing(ordinary) else None
    searches = [
        (kinds.classified(with_ids(body), is_routed or routing_field in single_values(body), exact_totals), times)
        for body, times, is_routed in counted
    ]
    return Traffic(searches, query_log, not plain, recorded.is_fair_sample, tenant)


def _plain_searches(query_log: QueryLog, recorded: Sequence[Recorded], own: Container[Recorded]) -> dict[str, int]:
    """The log's texts that came without a body, each with how often it was asked."""
    left_out = {each.text for each in recorded if each.json or each not in own}
    return {text: round(query_log.times_asked.get(text, 1)) for text in query_log.queries if text not in left_out}


def _of_source(searches: Sequence[Recorded], source: SourceIndex) -> Sequence[Recorded]:
    """A cluster's log holds the searches of all its indices."""
    named = {name for each in searches for name in each.indices}
    own = {name for name in named if any(map(matcher(name).fullmatch, [*source.names, *source.indices, "_all"]))}
    if named and not own:
        log.warning("no search names %s, so those of %s are taken for its own", source.name, listed(sorted(named), 3))
        return searches
    kept = [each for each in searches if not each.indices or not own.isdisjoint(each.indices)]
    if len(kept) < len(searches):
        log.info("left out %s searches of other indices", f"{len(searches) - len(kept):,}")
    return kept


def _is_routed(search: Recorded, source: SourceIndex) -> bool:
    return search.routing is not None or (search.shards == 1 and source.shards > 1)


def _searched_fields(source: SourceIndex, read: ReadOptions) -> list[str]:
    """Those that a log's texts are searched in."""
    catalog = Catalog(source.definition["mappings"], source.definition["settings"])
    forms = (catalog.analysed_form(path) for path in sorted(catalog.analysed_paths()))
    found = list(map(str, read.text_fields)) or list(
        dict.fromkeys(each.name for each in forms if each and not each.nested)
    )
    if not found:
        raise InputError(f"{source.name} has no text field to search the log's queries in; give --bodies")
    return found
