"""What a predicted saving is measured against: an ordinary index, and the kinds of request that it gets."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

from mico_os.dsl.vectors import searches_in
from mico_os.errors import UsageError
from mico_os.inputs.traffic.searches import Traffic
from mico_os.records import Json
from mico_os.search.query import make_query
from mico_os.training.relevance import PAGE_SIZE


class RequestKind(NamedTuple):
    """What a search asks for, as far as its price depends on that."""

    hits: int = PAGE_SIZE
    total: Literal["none", "pager", "exact"] = "pager"
    facets: int = 0
    is_selective: bool = True  # otherwise its hits come from every shard that can match, as under a sort by a field
    is_scored: bool = True
    is_fuzzy: bool = False
    has_function: bool = False

    @classmethod
    def of(cls, body: Json, has_text: bool) -> "RequestKind":
        try:
            query = make_query(None, body=body)
        except UsageError:
            return cls(is_selective=False)
        facts, is_exact = query.facts, query.exact_total or not query.size
        return cls(
            hits=(query.offset + query.size) * bool(query.size),
            total="none" if not query.total_limit else "exact" if is_exact else "pager",
            facets=facts.facets,
            is_selective=has_text and bool(query.size) and not (query.ranks_every_match or query.offset),
            is_scored=has_text and bool(query.size) and "hits" in facts.uses_scores,
            is_fuzzy=facts.expands_words,
            has_function=facts.has_score_function,
        )


USUAL_KINDS = {
    "plain": RequestKind(),
    "fuzzy": RequestKind(is_fuzzy=True),
    "exact_count": RequestKind(total="exact", has_function=True),
}


class Baseline(NamedTuple):
    """The ordinary index that a saving is measured against, and what it is asked."""

    shards: int | None  # None for as many as the model has
    kinds: Mapping[RequestKind, int]  # with the number of requests. Empty where there are no bodies

    @classmethod
    def of(cls, shards: int | None, traffic: Traffic) -> "Baseline":
        if shards is not None and (type(shards) is not int or shards < 1):
            raise UsageError(f"source_shards must be a whole number, 1 or more, not {shards!r}")
        kinds: Counter[RequestKind] = Counter()
        for search, count in Counter(traffic.searches).items():
            if not search.text and searches_in(search.body or {}):  # those are priced apart
                continue
            kinds[RequestKind() if (body := search.body) is None else RequestKind.of(body, bool(search.text))] += count
        return cls(shards, kinds if any(search.json for search in traffic.searches) else {})

    def describe(self) -> Json:
        def requests(is_counted: Callable[[RequestKind], object]) -> int:
            return sum(count for kind, count in self.kinds.items() if is_counted(kind))

        return {
            "source_shards": self.shards,
            "requests": sum(self.kinds.values()),
            "with_facets": requests(lambda kind: kind.facets),
            "with_exact_total": requests(lambda kind: kind.total == "exact"),
            "on_all_shards": requests(lambda kind: not kind.is_selective),
        }
