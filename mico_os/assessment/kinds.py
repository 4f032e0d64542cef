"""Sorts searches into the kinds that the verdict reports on, and says why a kind stays with the source."""

from typing import Any, NamedTuple

from mico_os.dsl.facts import BY_SCORE
from mico_os.dsl.texts import text_of
from mico_os.dsl.vectors import searches_in
from mico_os.proxy.paging import later_pages
from mico_os.proxy.searching.declined import Declined
from mico_os.proxy.searching.search_request import SearchRequest, presentation_of, require_known, search_in
from mico_os.records import Json, listed

ROUTED, LATER_PAGE, UNKNOWN = "with routing", "later page", "other clauses"
SORTED, WHOLE_RANKING, NO_TEXT = "sorted by a field", "collapsed or long", "without text"
COUNTS_ALONE, FACETS, EXACT_TOTAL = "counts alone", "with facets", "with an exact total"
NEIGHBOURS, JOINED = "nearest neighbours", "neighbours with more"
FUZZY, FILTERED, PLAIN = "fuzzy or prefix", "filtered", "plain"

NEVER_SERVED = (ROUTED, LATER_PAGE, UNKNOWN)
WHY_NO_GAIN = {
    ROUTED: "the engine's routing already asks one shard",
    LATER_PAGE: "only first pages are selective",
    UNKNOWN: "not known to give the same answer",
    SORTED: "a sort by a field reads every match",
    WHOLE_RANKING: "it needs the whole ranking",
    NO_TEXT: "no words to choose shards by",
    COUNTS_ALONE: "a count reads every match",
    FACETS: "facets read every match",
    EXACT_TOTAL: "most shards must count",
    FILTERED: "most shards must count for the total",
}
# By the reason that the proxy gives, where that is not the cost.
WHY_DECLINED = {
    "clause": WHY_NO_GAIN[UNKNOWN],
    "field": "the copy cannot reproduce a field",
    "overlap": "no number of shards keeps enough",
    "work": "too large to compile quickly",
}


class Search(NamedTuple):
    body: Json
    text: str  # that it is scored by
    kind: str

    @property
    def identity(self) -> str:
        """What makes two searches the same query, so that none is both trained and measured on. Empty for neither."""
        vectors = [each.vector for each in searches_in(self.body)] if self.kind in (NEIGHBOURS, JOINED) else []
        return self.text.casefold() or (repr(vectors) if vectors else "")


def as_the_proxy_reads(body: Json, exact_totals: bool) -> SearchRequest:
    return search_in(body, {}, presentation_of({}), exact_totals)


def classified(body: Json, is_routed: bool, exact_totals: bool) -> Search:
    text = text_of(body)
    return Search(body, text, ROUTED if is_routed else _kind_of(body, text, exact_totals))


def _kind_of(body: Json, text: str, exact_totals: bool) -> str:
    try:
        asked = as_the_proxy_reads(body, exact_totals)
        require_known(asked)
    except Declined:
        return UNKNOWN
    query = asked.query
    tests = {
        LATER_PAGE: later_pages.is_later_page(asked),
        COUNTS_ALONE: not query.size,
        JOINED: query.facts.joins_vectors,
        SORTED: query.facts.sort_keys[0][:2] != BY_SCORE[:2],
        WHOLE_RANKING: query.ranks_every_match,
        NEIGHBOURS: query.facts.vector is not None,
        NO_TEXT: not text,
        FACETS: query.facts.has_facets,
        FUZZY: query.facts.expands_words,
        EXACT_TOTAL: query.exact_total and bool(query.total_limit),
        FILTERED: "post_filter" in body or bool(required_clauses(body.get("query"), "filter")),
    }
    return next((kind for kind, holds in tests.items() if holds), PLAIN)


def required_clauses(clause: Any, *under: str) -> list[Json]:
    """Those that every hit must match, and that stand under one of these keys of a `bool`."""
    found: list[Json] = []
    for kind, spec in clause.items() if isinstance(clause, dict) else ():
        if kind in ("bool", "function_score", "script_score", "constant_score") and isinstance(spec, dict):
            for key in ("must", "filter", "query"):
                for each in filter(lambda each: isinstance(each, dict), listed(spec.get(key, []))):
                    found += [each] * (key in under) + required_clauses(each, *under)
    return found
