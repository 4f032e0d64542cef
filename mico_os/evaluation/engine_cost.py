"""Predicts the engine's CPU for test queries, by the cost model, against an ordinary index with as many shards."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mico_os.model import cost_model
from mico_os.records import Json
from mico_os.search.query import DEFAULT_TOTAL_LIMIT
from mico_os.search.totals import PAGER_SHARE
from mico_os.text.counting import Array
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


def postings_by_shard(counted: CountedCorpus, queries: Sequence[str], assignment: Array, shards: int) -> QueryPostings:
    words = as_matrix(counted.vocabulary.count(queries), len(counted.vocabulary)).sign()
    terms = np.unique(words.indices)

    def in_batch(batch: int) -> Array:
        fields = (as_matrix(field, words.shape[1])[:, terms].sign().T.tocsr() for field in counted.counts_of(batch))
        return np.array([by_shard(each, assignment[counted.parts[batch]], shards).toarray() for each in fields])

    frequencies = sum(counted.each_batch(in_batch), np.zeros((1, len(terms), shards)))  # by field, term and shard
    own, largest = words[:, terms].tocsr(), frequencies.max(axis=0)
    commonest = [largest[row].max(axis=0, initial=0) for row in np.split(own.indices, own.indptr[1:-1])]
    return QueryPostings(own @ frequencies.sum(axis=0), np.array(commonest), own.nnz * len(frequencies) / len(queries))


def _counting_shards(postings: QueryPostings, share: float, limit: float) -> Array:
    """A mark on each shard that must count a query's matches, as `search/totals.py` chooses them."""
    gaps, known = postings.of_all_words - postings.of_commonest_word, postings.of_commonest_word.sum(axis=1)[:, None]
    narrowest_first = gaps.argsort(axis=1)
    hidden, marks = np.take_along_axis(gaps, narrowest_first, 1).cumsum(axis=1), np.zeros(gaps.shape, bool)
    np.put_along_axis(marks, narrowest_first, known < share * np.minimum(known + hidden, limit), 1)
    return marks


class EngineWork:
    """What queries cost, by the shards that are chosen for them."""

    def __init__(self, postings: QueryPostings) -> None:
        for_pager = _counting_shards(postings, PAGER_SHARE, DEFAULT_TOTAL_LIMIT)
        # For each query and shard. A client visits no shard that cannot match.
        self._tables = (
            postings.of_all_words,
            postings.of_all_words > 0,
            for_pager,
            _counting_shards(postings, 1, np.inf),
        )
        self._of_all_shards = np.array([each.sum(axis=1) for each in self._tables])
        self._shards, self._terms = for_pager.shape[1], max(postings.mean_terms, 1)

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
        (postings, shards, _, _), (other_postings, _, for_pager, for_exact_total) = sums, self._of_all_shards - sums
        hits = cost_model.Work(
            np.maximum(shards, 1).mean(), postings.mean(), postings.mean(), self._terms, PAGE_SIZE, True
        )

        def counts(counting: Array) -> tuple[float, cost_model.Work]:
            """The share of the queries that send a request for counts, and its mean work."""
            sending = max(np.count_nonzero(counting), 1)
            read = other_postings[counting > 0].sum() / sending
            return (counting > 0).mean(), cost_model.Work(counting.sum() / sending, read, read, self._terms)

        costs = {
            "plain": self._cost(hits, counts(for_pager), 1, 1),
            "fuzzy": self._cost(hits, counts(for_pager), _FUZZY_TERMS, _FUZZY_POSTINGS),
            "exact_count": self._cost(hits._replace(has_function=True), counts(for_exact_total), 1, 1),
        }
        matched = totals > 0
        return {
            "postings_share": float((postings[matched] / totals[matched]).mean()) if matched.any() else None,
            "engine_cost": costs["plain"],
            "predicted_saving": {kind: 1 / cost for kind, cost in costs.items()},
        }

    def _cost(self, hits: cost_model.Work, counts: tuple[float, cost_model.Work], terms: int, postings: int) -> float:
        """Ours over an ordinary index's. Each word stands for so many `terms`, with so many times its `postings`."""

        def widened(work: cost_model.Work) -> cost_model.Work:
            return work._replace(terms=work.terms * terms, postings=work.postings * postings)

        total = self._of_all_shards[0].mean()
        everything = hits._replace(shards=self._shards, postings=total, matches=total)
        theirs = cost_model.on_ordinary_index(widened(everything), self._terms * (terms > 1))
        ours = cost_model.on_shards(widened(hits), cost_model.cheapest_parts(widened(hits))).price
        ours += counts[0] * cost_model.on_shards(widened(counts[1])).price
        return float((cost_model.REQUEST + ours) / (cost_model.REQUEST + theirs.price))
