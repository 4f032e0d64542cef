"""The run stage: sends a plan's requests, all at once, and corrects what the engine works out shard by shard."""

import math
import zlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

from mico_os.dsl.aggregations import AGGREGATIONS
from mico_os.dsl.hit_options import breaks_score_ties
from mico_os.engines.steps import Steps
from mico_os.generations.protocol import Search, ShardsResponse
from mico_os.generations.statistics import mask_of
from mico_os.records import Json, without
from mico_os.search.compile import Compiled
from mico_os.search.corrections import facets, suggestions
from mico_os.search.corrections.ordering import merged, with_ties_in_order
from mico_os.search.corrections.sending import Sending, together
from mico_os.search.corrections.windows import nearest_neighbours, rescored
from mico_os.search.plan import Plan, ShardRequest
from mico_os.search.rewriting.request_body import write_body

# The keys of a body that a request for counts keeps.
_OF_COUNTS = ("post_filter", "min_score", "runtime_mappings", "derived", "timeout", "terminate_after", "slice")


@dataclass(slots=True)
class Response:
    """To one request of a plan."""

    body: Json = field(default_factory=dict)
    failed: dict[int, str] = field(default_factory=dict)
    is_approximate: bool = False  # its matches, scores or order may differ from one index's
    has_cut_facets: bool = False


@dataclass(slots=True)
class Responses:
    hits: Response | None = None
    counts: Response | None = None
    round_trips: int = 0
    engine_ms: float = 0


def run_plan(plan: Plan, earlier: Responses) -> Steps[Responses]:
    """Sends the requests that have no response in `earlier`."""
    index = plan.compiled.index
    round_trips, engine_ms = earlier.round_trips, earlier.engine_ms
    waiting = [(plan.hits, earlier.hits), (plan.counts, earlier.counts)]
    sending = together([_respond(plan.compiled, request, response) for request, response in waiting])
    try:
        searches = next(sending)
        while True:
            found = yield from index.engine.search(index.view.generation, index.view.bundle.schema, searches)
            round_trips, engine_ms = round_trips + 1, engine_ms + max(each.response["took"] for each in found)
            searches = sending.send(found)
    except StopIteration as finished:
        hits, counts = finished.value
        return Responses(hits, counts, round_trips, engine_ms)


def _respond(compiled: Compiled, request: ShardRequest | None, earlier: Response | None) -> Sending[Response | None]:
    if request is None or earlier:
        return earlier
    sender, query = _Sender(compiled, request), compiled.query
    # A search for no hits keeps its other options too, so that the engine refuses what it would have refused.
    has_all_options = request.hits or not query.size
    kept = query.options if has_all_options else {key: query.options[key] for key in _OF_COUNTS if key in query.options}
    options = without(kept, *AGGREGATIONS)
    limit = query.total_limit if request.total else 0
    options["track_total_hits"] = True if limit == math.inf else int(limit) or False
    options |= {"from": query.offset, "size": query.size} if request.hits else {"from": 0, "size": 0}
    corrects_facets = request.facets and compiled.is_rewritten and not request.on_source
    corrects_facets = corrects_facets and not compiled.possible_shards(for_facets=True) & ~mask_of(request.shards)
    if request.facets:
        asked = {key: query.options[key] for key in AGGREGATIONS if key in query.options}
        options |= facets.with_room(asked) if corrects_facets else asked
    response = sender.response
    response.body = yield from _corrected_hits(sender, options)
    if corrects_facets and "aggregations" in response.body:
        response.has_cut_facets = not (yield from facets.complete(sender.send, options, response.body))
    return response


def _corrected_hits(sender: "_Sender", options: Json) -> Sending[Json]:
    compiled, send = sender.compiled, sender.send
    facts, view = compiled.query.facts, compiled.index.view
    is_spread = len(sender.request.shards) > 1 and compiled.is_rewritten
    asked, is_exact = options, True
    if is_spread and "suggest" in options:
        options = suggestions.unfiltered(view, asked)
    if compiled.vector and compiled.vector.neighbours is not None:
        response = yield from nearest_neighbours(send, options, compiled.vector.neighbours)
    elif is_spread and options["size"] and facts.rescore_windows:
        response, is_exact = yield from rescored(send, options, facts.rescore_windows)
    elif is_spread and options["size"] and breaks_score_ties(facts.sort_keys) and compiled.node.has_shard_boosts:
        response, is_exact = yield from with_ties_in_order(send, options, compiled)
    else:
        response = yield from send(options)
    if is_spread and "suggest" in options:
        is_exact &= suggestions.filter_suggestions(view, asked, response)
    sender.response.is_approximate |= not is_exact
    return response


def _preference(compiled: Compiled) -> str | None:
    """Replicas order ties differently, and after writes they score differently. Most searches can take any of them.

    Those that go on from an earlier response keep to one: later pages, and corrections that ask a second time.
    """
    query, facts = compiled.query, compiled.query.facts
    if query.preference is None and not (facts.rescore_windows or breaks_score_ties(facts.sort_keys)):
        return None
    # Hashed, so that a caller's own can neither choose shards nor put a session's id into the engine's logs.
    return f"mico{zlib.crc32((query.preference or ' '.join(compiled.notes.texts)).encode(errors='replace'))}"


class _Sender:
    """Sends the searches of one request, and notes in its response what went wrong in any of them."""

    def __init__(self, compiled: Compiled, request: ShardRequest) -> None:
        self.compiled, self.request, self.response = compiled, request, Response()
        self._preference = _preference(compiled)

    def send(
        self, options: Json, fewer: Collection[int] | None = None, edit: Callable[[Json], Json] | None = None
    ) -> Sending[Json]:
        compiled, request = self.compiled, self.request
        # Under DFS, fewer shards would have other statistics.
        shards = list(request.shards if fewer is None or compiled.needs_dfs else fewer)
        parts = math.ceil(request.parts * len(shards) / max(len(request.shards), 1))
        if parts < 2:
            groups, each_part = [shards], options
        else:
            # In the order of their indices' names, by which the engine also orders hits that tie.
            shards.sort(key=compiled.index.view.generation.index)
            groups = [shards[len(shards) * part // parts : len(shards) * (part + 1) // parts] for part in range(parts)]
            each_part = options | {"from": 0, "size": options["from"] + options["size"]}
        found: Sequence[ShardsResponse] = yield [self._search(group, each_part, edit) for group in groups]
        for each in found:
            self.response.failed |= each.failed
        return found[0].response if parts < 2 else merged([each.response for each in found], options, compiled)

    def _search(self, shards: list[int], options: Json, edit: Callable[[Json], Json] | None) -> Search:
        compiled, request, query = self.compiled, self.request, self.compiled.query
        if request.on_source:
            assert compiled.index.source
            body, name = options | {"query": compiled.clause}, compiled.index.source.name
            return Search((), lambda _: body, self._preference, timeout=query.timeout, source=name)
        written = write_body(compiled, options, shards, request.scored, request.window)
        self.response.is_approximate |= written.is_approximate

        def body_for(answering: Sequence[int]) -> Json:
            is_same = list(answering) == shards
            own = written if is_same else write_body(compiled, options, answering, request.scored, request.window)
            return edit(own.body) if edit else own.body

        # A total that need not be exact is no reason to fail: without a shard it is only a lower bound.
        is_optional = not (request.hits or request.facets or query.exact_total) and bool(query.size)
        return Search(
            shards, body_for, self._preference, query.allow_partial or is_optional, written.dfs, query.timeout
        )
