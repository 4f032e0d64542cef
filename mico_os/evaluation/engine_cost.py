"""Predicts the engine's CPU for test queries, by the cost model, against an ordinary index."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mico_os.evaluation.baseline import USUAL_KINDS, Baseline, RequestKind
from mico_os.model import cost_model
from mico_os.records import Json
from mico_os.search.query import DEFAULT_TOTAL_LIMIT
from mico_os.search.totals import PAGER_SHARE
from mico_os.text.counting import Array
from mico_os.text.postings import MOST_LISTED_DOCUMENTS, MOST_LISTED_POSTINGS, MOST_MERGED_POSTINGS
from mico_os.training.counted_corpus import CountedCorpus
from mico_os.training.exhaustive_search import by_shard
from mico_os.training.matrices import as_matrix
from mico_os.training.relevance import PAGE_SIZE

# On the manuals, a fuzzy word stands for about so many terms, which have so many times its postings.
_FUZZY_TERMS, _FUZZY_POSTINGS = 20, 4


class QueryPostings(NamedTuple):
    """The arrays have a row for each query, and a column for each shard."""

    of_all_words: Array  # in all fields. No shard has more matches
    of_commonest_word: Array  # in one field. No shard has fewer
    mean_terms: float  # of a query: its words times the fields
    is_listed: Array  # for each query, whether the statistics would list its words' documents, and so give its total


def postings_by_shard(counted: CountedCorpus, queries: Sequence[str], assignment: Array, shards: int) -> QueryPostings:
    words = as_matrix(counted.vocabulary.count(queries), len(counted.vocabulary)).sign()
    terms = np.unique(words.indices)

    sizes = list[int]()

    def in_batch(batch: int) -> Array:
        counts = counted.counts_of(batch)
        sizes.extend(len(field.terms) for field in counts)
        fields = (as_matrix(field, words.shape[1])[:, terms].sign().T.tocsr() for field in counts)
        return np.array([by_shard(each, assignment[counted.parts[batch]], shards).toarray() for each in fields])

    frequencies = sum(counted.each_batch(in_batch), np.zeros((1, len(terms), shards)))  # by field, term and shard
    own, largest = words[:, terms].tocsr(), frequencies.max(axis=0)
    commonest = [largest[row].max(axis=0, initial=0) for row in np.split(own.indices, own.indptr[1:-1])]
    postings, mean_terms = own @ frequencies.sum(axis=0), own.nnz * len(frequencies) / len(queries)
    most_listed = MOST_MERGED_POSTINGS if sum(sizes) <= MOST_LISTED_POSTINGS else DEFAULT_TOTAL_LIMIT
    is_listed = (postings.sum(axis=1) <= most_listed) & (len(assignment) <= MOST_LISTED_DOCUMENTS)
    return QueryPostings(postings, np.array(commonest), mean_terms, is_listed)


def _counting_shards(postings: QueryPostings, share: float, limit: float) -> Array:
    """A mark on each shard that must count a query's matches, as `search/totals.py` chooses them."""
    gaps, known = postings.of_all_words - postings.of_commonest_word, postings.of_commonest_word.sum(axis=1)[:, None]
    narrowest_first = gaps.argsort(axis=1)
    hidden, marks = np.take_along_axis(gaps, narrowest_first, 1).cumsum(axis=1), np.zeros(gaps.shape, bool)
    np.put_along_axis(marks, narrowest_first, known < share * np.minimum(known + hidden, limit), 1)
    marks[postings.is_listed] = False
    return marks


class EngineWork:
    """What queries cost, by the shards that are chosen for them."""

    def __init__(self, postings: QueryPostings, baseline: Baseline) -> None:
        for_pager = _counting_shards(postings, PAGER_SHARE, DEFAULT_TOTAL_LIMIT)
        # For each query and shard. A client visits no shard that cannot match.
        self._tables = (
            postings.of_all_words,
            postings.of_all_words > 0,
            for_pager,
            _counting_shards(postings, 1, np.inf),
        )
        self._of_all_shards = np.array([each.sum(axis=1) for each in self._tables])
        self._baseline, self._terms = baseline, max(postings.mean_terms, 1)
        self._ordinary_shards = baseline.shards or for_pager.shape[1]

    def of_selection(self, searched: Array) -> Json:
        """`searched` has a mark on each shard that is chosen for a query."""
        return self._figures(np.array([(each * searched).sum(axis=1) for each in self._tables]))

    def of_first(self, order: Array, routable: Array | None = None) -> list[Json]:
        """For each N, of the first N shards of each query's order. A query that is not `routable` gets them all."""
        sums, rows, figures = np.zeros(self._of_all_shards.shape), np.arange(len(order)), []
        for shards in order.T:
            sums += [each[rows, shards] for each in self._tables]
            figures.append(self._figures(sums if routable is None else np.where(routable, sums, self._of_all_shards)))
        return figures

    def _figures(self, sums: Array) -> Json:
        """`sums` has each of the tables, added up over a query's chosen shards."""
        totals = self._of_all_shards[0]
        sums = np.where(totals < PAGE_SIZE, self._of_all_shards, sums)  # a short page is searched for everywhere
        prices = {kind: self._prices(kind, sums) for kind in {*USUAL_KINDS.values(), *self._baseline.kinds}}
        savings = {name: prices[kind][1] / prices[kind][0] for name, kind in USUAL_KINDS.items()}
        if self._baseline.kinds:
            ours, theirs = np.sum([np.multiply(prices[kind], count) for kind, count in self._baseline.kinds.items()], 0)
            savings["traffic"] = float(theirs / ours)
        matched = totals > 0
        return {
            "postings_share": float((sums[0, matched] / totals[matched]).mean()) if matched.any() else None,
            "engine_cost": 1 / savings.get("traffic", savings["plain"]),
            "predicted_saving": savings,
        }

    def _prices(self, kind: RequestKind, chosen: Array) -> tuple[float, float]:
        """Of the mean query as a request of this kind: on our shards, and on the ordinary index."""
        everywhere = self._of_all_shards
        terms, growth = (self._terms * _FUZZY_TERMS, _FUZZY_POSTINGS) if kind.is_fuzzy else (self._terms, 1)

        def work(shards: float, postings: float) -> cost_model.Work:
            return cost_model.Work(shards, postings * growth, postings, terms)

        def page(shards: float, postings: float) -> cost_model.Work:
            asked = work(shards, postings)._replace(
                hits=kind.hits, scored=kind.is_scored, has_function=kind.has_function
            )
            return asked._replace(counted_share=float(kind.total != "none"))

        def on_ordinary_index(asked: cost_model.Work) -> float:
            return cost_model.on_ordinary_index(asked, self._terms * kind.is_fuzzy).price

        postings, can_match = everywhere[0].mean(), np.maximum(everywhere[1], 1).mean()
        theirs = on_ordinary_index(page(self._ordinary_shards, postings)._replace(facets=kind.facets))
        if not kind.is_selective:
            hits, counts = page(can_match, postings)._replace(facets=kind.facets), 0.0
        elif kind.facets:  # they are counted apart, without scores, and by the source where that is cheaper
            hits = page(np.maximum(chosen[1], 1).mean(), chosen[0].mean())
            facets = work(can_match, postings)._replace(facets=kind.facets)
            counts = cost_model.on_shards(facets).price
            if self._baseline.shards:
                counts = min(counts, on_ordinary_index(facets._replace(shards=self._baseline.shards)))
        else:
            hits, others = page(np.maximum(chosen[1], 1).mean(), chosen[0].mean()), everywhere - chosen
            counting = others[3 if kind.total == "exact" else 2] * (kind.total != "none")
            sending = max(np.count_nonzero(counting), 1)  # the queries that need a request for counts
            counted = work(counting.sum() / sending, others[0, counting > 0].sum() / sending)
            counts = (counting > 0).mean() * cost_model.on_shards(counted).price
            hits = hits._replace(counted_share=(counting > 0).mean())
        parts = 1 if hits.facets else cost_model.cheapest_parts(hits)
        return float(cost_model.REQUEST + cost_model.on_shards(hits, parts).price + counts), cost_model.REQUEST + theirs
