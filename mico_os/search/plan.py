"""One search from routing to result, as steps that either kind of client can run."""

import functools
import logging
import math
import time
import zlib
from collections.abc import Callable, Collection, Sequence
from typing import Any, Protocol

from mico_os.engines.steps import Steps
from mico_os.generations import format_1
from mico_os.generations.bundle import OTHER_SHAPES
from mico_os.generations.manifest import shard_of
from mico_os.generations.protocol import Answer, Engine, Search
from mico_os.generations.statistics import mask_of
from mico_os.generations.view import View
from mico_os.model.model import shards_to_search
from mico_os.records import Json
from mico_os.scoring.leaves import postings_share
from mico_os.search import merging, suggestions
from mico_os.search.compiled import Compiled, compile_query
from mico_os.search.query import AGGREGATIONS, Query
from mico_os.search.result import Cost, Hit, Result
from mico_os.search.routing import DEFAULT_WEIGHTS, among, read_signals

log = logging.getLogger(__name__)


def possible_shards(view: View, compiled: Compiled) -> int:
    """The shards that can add to the answer."""
    query, holders = compiled.query, compiled.node.holders
    if query.needs_all_shards or (query.has_aggregations and merging.looks_past_matches(query.options)):
        return view.statistics.every_shard
    if compiled.post_filter and not query.has_aggregations:
        holders &= compiled.post_filter.holders
    return holders & view.statistics.every_shard


class Steering(Protocol):
    """For a caller that has another way to answer. Either method may raise, to give the search up before it is sent."""

    def coverage(self, shape: str) -> float:
        """In place of the query's."""

    def approve(self, shards: int, compiled: Compiled) -> None: ...


class Plan:
    """`current` says that the view knows of every write but those of the last moments, so shards may be skipped."""

    def __init__(
        self, engine: Engine, view: View, query: Query, current: bool, steering: Steering | None = None
    ) -> None:
        self._engine, self._view, self._query, self._steering = engine, view, query, steering
        self._skipping = current and not query.exhaustive
        self._possible = view.statistics.every_shard
        self._answers: list[Answer] = []
        self._approximate = False
        self._whole_facets = False

    def steps(self) -> Steps[Result]:
        """Widen a page that is short, in a way that every page of the query agrees on.

        Where the chosen shards cannot fill one page, the wider search replaces them. Otherwise all of their hits
        come first, and the other shards' hits follow.
        """
        started, query = time.perf_counter(), self._query
        yield from self._compile(sure=query.needs_every_match and self._skipping)
        order, shards = self._route()
        if query.size and len(shards) == len(order) > (query.top or 1) and (yield from self._make_sure()):
            order, shards = self._route()
        chosen, routed = len(shards), time.perf_counter()
        if self._compiled.node.max_matches < query.size:  # the page will be short, so a first request would be wasted
            shards += self._others(order, shards)
        response = yield from self._ask(shards, query.offset)
        total, more = response["hits"]["total"]["value"], []
        if query.size and total < query.offset + query.size and self._others(order, shards):
            yield from self._make_sure()
            more = self._others(order, shards)
            self._whole_facets |= not more and self._is_whole(shards) and self._has_exact_facets(response)
        if more and total < query.size:
            response = yield from self._ask(shards + more, query.offset)
        elif more:
            tail = yield from self._ask(more, max(query.offset - total, 0), query.size - len(response["hits"]["hits"]))
            response = _followed_by(response, tail)
        return self._result(response, shards + more, len(shards + more) > chosen, started, routed)

    def _compile(self, sure: bool) -> Steps[None]:
        self._compiled = yield from compile_query(self._engine, self._view, self._query, sure)
        if self._skipping:
            self._possible = possible_shards(self._view, self._compiled)

    def _make_sure(self) -> Steps[bool]:
        """Before many shards are asked, a request for the engine's own tokens may rule some out. Says if it did."""
        if was_rough := self._compiled.notes.source.was_rough and self._skipping:
            yield from self._compile(sure=True)
        return was_rough

    def _route(self) -> tuple[list[int], list[int]]:
        """All shards, best first, and those to search."""
        query, bundle, compiled = self._query, self._view.bundle, self._compiled
        tuning = None
        if bundle.tunings and query.clause is not None and query.text is None:
            tuning = bundle.tunings.get(compiled.shape) or bundle.tunings[OTHER_SHAPES]
        weights = tuning.weights if tuning else DEFAULT_WEIGHTS
        signals = read_signals(self._view, compiled, tuple(weights) != DEFAULT_WEIGHTS)
        known = signals.probabilities(weights)
        probabilities = among(bundle.model.prior if known is None else known, self._possible)
        coverage = query.coverage
        if self._steering and not query.needs_every_match:
            coverage = self._steering.coverage(compiled.shape)
        count = shards_to_search(bundle.model, probabilities, query.top, coverage, tuning and tuning.cutoffs)
        order = (-probabilities).argsort(kind="stable").tolist()
        if query.exhaustive or (query.needs_every_match and compiled.needs_dfs):
            return order, list(order)  # DFS is as good as the share of the corpus that it counts
        if known is None or query.needs_every_match:
            count = len(order)
        needed = [shard for shard in order if signals.needed >> shard & 1] if signals.needed else []
        wanted = [shard for shard in dict.fromkeys(needed + order[:count]) if self._possible >> shard & 1]
        # Even where nothing can match one shard is asked, so that the answer has its usual form, or its usual error.
        return order, wanted or order[:1]

    def _others(self, order: Sequence[int], searched: Sequence[int]) -> list[int]:
        left = self._possible & ~mask_of(searched)
        return [shard for shard in order if left >> shard & 1] if left else []

    def _is_whole(self, shards: Sequence[int]) -> bool:
        return not self._possible & ~mask_of(shards)

    def _has_exact_facets(self, response: Json) -> bool:
        return "aggregations" in response and merging.are_exact(self._query.options, response)

    def _ask(self, shards: Sequence[int], offset: int, tail_size: int | None = None) -> Steps[Json]:
        query = self._compiled.query
        options = {**query.options, "from": offset, "size": query.size if tail_size is None else tail_size}
        if tail_size is not None:
            options = {key: value for key, value in options.items() if key not in AGGREGATIONS}
        send, exact, asked = functools.partial(self._send, shards), True, options
        if suggesting := "suggest" in options and len(shards) > 1:
            options = suggestions.unfiltered(self._view, asked)
        if query.neighbours and query.neighbours < math.inf:
            response = yield from merging.nearest_neighbours(send, options, int(query.neighbours))
        elif len(shards) == 1 or self._engine.scores_corpus_wide or not options["size"]:
            response = yield from send(options)
        elif query.is_rescored:
            response, exact = yield from merging.rescored(send, options)
        elif query.breaks_ties and self._compiled.node.local:
            response, exact = yield from merging.with_ties_in_order(send, options, query.sort_keys)
        else:
            response = yield from send(options)
            exact = not options.keys() & {"rescore", "terminate_after"}  # each shard applies its own
            exact &= list(options.get("retriever") or ["knn"]) == ["knn"]  # others score text by each shard's counts
        if suggesting:
            exact &= suggestions.filter_suggestions(self._view, asked, response)
        self._approximate |= not exact
        if "aggregations" in response and self._is_whole(shards):
            yield from merging.complete_facets(send, options, response)
            self._whole_facets = len(shards) == 1 == self._view.generation.shards or self._has_exact_facets(response)
        return response

    def _send(
        self,
        chosen: Sequence[int],
        options: Json,
        fewer: Collection[int] | None = None,
        edit: Callable[[Json], Json] | None = None,
    ) -> Steps[Json]:
        query, compiled, view = self._query, self._compiled, self._view

        def written(shards: Sequence[int]) -> tuple[Json, bool, bool]:
            if self._engine.scores_corpus_wide:
                return options | {"query": compiled.clause}, False, compiled.shortened
            body, dfs, approximate = compiled.body(view, options, shards, self._skipping)
            return edit(body) if edit else body, dfs, approximate

        # Under DFS, fewer shards would have other statistics.
        shards = list(chosen if fewer is None or compiled.needs_dfs else fewer)
        if self._steering:  # before the body is written, which for many shards takes a while
            self._steering.approve(len(shards), compiled)
        body, dfs, approximate = written(shards)
        self._approximate |= approximate
        preference = f"mico{zlib.crc32(' '.join(compiled.notes.texts).encode(errors='replace'))}"

        def body_for(answering: Sequence[int]) -> Json:
            return body if list(answering) == shards else written(answering)[0]

        search = Search(shards, body_for, preference, query.allow_partial, dfs, query.timeout)
        answer = yield from self._engine.search(view.generation, view.bundle.schema, search)
        self._answers.append(answer)
        return answer.response

    def _result(self, response: Json, shards: list[int], widened: bool, started: float, routed: float) -> Result:
        generation, sizes = self._view.generation, self._view.bundle.sizes
        failed = {shard: reason for answer in self._answers for shard, reason in answer.failed.items()}
        if failed:
            log.warning("shards %s of %r did not answer", sorted(failed), self._engine.name)
            shards = [shard for shard in shards if shard not in failed]
        if self._view.bundle.format == 1:
            _drop_field_aliases(response)
        hits: dict[str, Hit] = {}
        for hit in response["hits"]["hits"]:
            key = hit.pop("_id") if self._query.hides_ids else hit["_id"]
            # A document is in two shards for a moment while an edit moves it.
            if key not in hits:
                hits[key] = Hit(
                    key, hit["_score"], hit.get("_source", {}), shard_of(hit["_index"]), hit.get("highlight", {})
                )
        searched = [sizes[shard] for shard in shards]
        documents, largest = sum(searched), max(searched, default=0)
        all_documents, largest_of_all = self._view.bundle.exhaustive_cost
        postings, total = postings_share(self._compiled.node, shards), response["hits"]["total"]
        # OpenSearch 3 also says "terminated early" of a search for no hits, which has counted them all.
        cut_short = "terminate_after" in self._query.options and response.get("terminated_early")
        whole = self._is_whole(shards) and not cut_short
        if not whole:
            total["relation"] = "gte"  # also for code that reads the raw response
        return Result(
            hits=list(hits.values()),
            shards=shards,
            total=total["value"],
            total_is_exact=total["relation"] == "eq",
            aggregations=response.get("aggregations", {}),
            aggregations_are_partial="aggregations" in response and not (whole and self._whole_facets),
            approximate_scores=self._approximate,
            widened=widened,
            failed_shards=failed,
            generation=generation.id,
            raw=response,
            cost=Cost(
                shards=len(shards),
                documents=documents,
                documents_share=documents / all_documents,
                postings_share=documents / all_documents if postings is None else postings,
                largest_shard=largest,
                largest_shard_share=largest / largest_of_all,
                requests=len(self._answers),
                route_ms=(routed - started) * 1000,
                engine_ms=sum(answer.response["took"] for answer in self._answers),
                total_ms=(time.perf_counter() - started) * 1000,
            ),
        )


def _drop_field_aliases(response: Any) -> None:
    """A pattern in `highlight` or `fields` also names the aliases that indices of format 1 have."""
    if isinstance(response, list):
        for each in response:
            _drop_field_aliases(each)
    elif isinstance(response, dict):
        for key in list(response):
            if format_1.is_field_alias(key):
                del response[key]
            elif key != "_source":
                _drop_field_aliases(response[key])


def _followed_by(head: Json, tail: Json) -> Json:
    first, second = head["hits"], tail["hits"]
    total = {"value": first["total"]["value"] + second["total"]["value"], "relation": second["total"]["relation"]}
    return {**head, "hits": {**first, "total": total, "hits": first["hits"] + second["hits"]}}
