"""Predicts the engine's CPU for a search, against an ordinary index with as many shards.

A search costs a fixed amount, some more for each shard that it visits, and some more for each posting there. A posting
is one document in one word's list. The chosen shards are where the query's words are, so they hold many postings.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mico_os.records import Json
from mico_os.text.counting import Array
from mico_os.training.counted_corpus import CountedCorpus
from mico_os.training.exhaustive_search import by_shard
from mico_os.training.matrices import as_matrix
from mico_os.training.relevance import PAGE_SIZE


class Prices(NamedTuple):
    """In milliseconds on the machine of docs/performance.md, which says how they were fitted. Only ratios are used."""

    shard: float
    ordinary_shard: float
    posting: float


_REQUEST = 0.6
# A shard of ours costs more than an ordinary one, since each is an index and reads the boosts of all the others.
_PLAIN = Prices(0.2, 0.052, 8.5e-5)
_FUZZY = Prices(2.2, 3.1, 3e-3)  # for each posting of the words as typed, which stands for those of their neighbours
_EVERY_MATCH_SCORED = Prices(0.2, 0.052, 2.2e-4)
_COUNTED_SHARD, _COUNTED_POSTING = 0.18, 5.5e-5  # in the second request that gives us an exact count


def postings_by_shard(counted: CountedCorpus, queries: Sequence[str], assignment: Array, shards: int) -> Array:
    """(queries, shards): the postings of each query's words, in all fields."""
    words = as_matrix(counted.vocabulary.count(queries), len(counted.vocabulary)).sign()
    terms = np.unique(words.indices)

    def in_batch(batch: int) -> Array:
        held = sum(as_matrix(field, words.shape[1])[:, terms].sign() for field in counted.counts_of(batch))
        counts: Array = by_shard(held.T.tocsr(), assignment[counted.parts[batch]], shards).toarray()  # type: ignore[union-attr]
        return counts

    postings: Array = words[:, terms] @ sum(counted.each_batch(in_batch), np.zeros((len(terms), shards)))
    return postings


class EngineWork:
    """What queries cost, by the shards that are chosen for them."""

    def __init__(self, postings: Array) -> None:
        self._postings, self._totals = postings, postings.sum(axis=1)
        # A client visits no shard that cannot match, and all that can for a page that it cannot fill.
        self._holders, self._is_short = np.count_nonzero(postings, axis=1), self._totals < PAGE_SIZE

    def of_selection(self, searched: Array) -> Json:
        """`searched` has a mark on each shard that is chosen for a query."""
        chosen = self._postings * searched
        return self._figures(np.count_nonzero(chosen, axis=1), chosen.sum(axis=1))

    def of_first(self, order: Array, routable: Array | None = None) -> list[Json]:
        """For each N, of the first N shards of each query's order. A query that is not `routable` gets them all."""
        ranked = np.take_along_axis(self._postings, order, axis=1)
        shards, postings = np.cumsum(ranked > 0, axis=1), ranked.cumsum(axis=1)
        if routable is not None:
            shards[~routable], postings[~routable] = shards[~routable, -1:], postings[~routable, -1:]
        return list(map(self._figures, shards.T, postings.T))

    def _figures(self, shards: Array, postings: Array) -> Json:
        shards = np.where(self._is_short, self._holders, shards)
        postings, matched = np.where(self._is_short, self._totals, postings), self._totals > 0
        count = _REQUEST + _COUNTED_SHARD * self._holders.mean() + _COUNTED_POSTING * self._totals.mean()
        costs = {
            "plain": self._cost(_PLAIN, shards, postings),
            "fuzzy": self._cost(_FUZZY, shards, postings),
            "exact_count": self._cost(_EVERY_MATCH_SCORED, shards, postings, count),
        }
        return {
            "postings_share": float((postings[matched] / self._totals[matched]).mean()) if matched.any() else None,
            "engine_cost": costs["plain"],
            "predicted_saving": {kind: 1 / cost for kind, cost in costs.items()},
        }

    def _cost(self, prices: Prices, shards: Array, postings: Array, besides: float = 0) -> float:
        ours = besides + prices.shard * np.maximum(shards, 1).mean() + prices.posting * postings.mean()
        ordinary = prices.ordinary_shard * self._postings.shape[1] + prices.posting * self._totals.mean()
        return float((_REQUEST + ours) / (_REQUEST + ordinary))
