"""What the log says about words in the lead field, which is a document's title or name."""

import numpy as np
from scipy import sparse

from mico_os.text.counting import Array
from mico_os.training.auto import hyperparameters
from mico_os.training.auto.examples import LINKS, Edges, Examples
from mico_os.training.matrices import Matrix, row_shares, row_sums, scale_rows


class LeadWords:
    def __init__(self, lead_counts: Matrix, logged: Examples) -> None:
        self._held, self._links, self._asked = lead_counts.sign(), logged.targets[LINKS], logged.counts.sign()
        # (queries, terms): the share of a query's links whose lead field holds the word.
        self._matches = self._asked.multiply(self._links @ self._held).tocsr()

    def gates(self) -> Array:
        """For each term, how often a query's links hold it in their lead field, over the rate for all terms."""
        matches, uses = self._matches.sum(axis=0), self._asked.T @ row_sums(self._links)
        if not matches.any():
            return np.ones(len(uses), np.float32)
        rate = matches.sum() / uses[self._held.sum(axis=0) > 0].sum()
        gates = (matches / rate + hyperparameters.GATE_PRIOR) / (uses + hyperparameters.GATE_PRIOR)
        bounded: Array = np.minimum(gates, hyperparameters.MAX_GATE).astype(np.float32)
        return bounded

    def families(self) -> Edges:
        """One-word queries that tie together all documents with that word in their lead field.

        Together they weigh the share of links that have a word of their query there.
        """
        postings, matches = self._held.T.tocsr(), self._matches
        sizes = np.diff(postings.indptr)
        demand, rate = sizes / max(sizes.sum(), 1), 0.0 if self._links.nnz else hyperparameters.UNSEEN_MATCH_RATE
        if matches.nnz:
            rate = np.minimum(row_sums(matches), 1).sum() / self._links.sum()
            demand = (demand + row_shares(matches).sum(axis=0) / np.count_nonzero(row_sums(matches))) / 2
        terms = np.flatnonzero((sizes > 1) & (sizes <= hyperparameters.LARGEST_FAMILY) & (rate > 0))
        terms = terms[np.argsort(-demand[terms] / sizes[terms], kind="stable")]
        terms = terms[np.cumsum(sizes[terms]) <= hyperparameters.MAX_FAMILY_EDGES]
        counts = sparse.csr_array(sparse.identity(len(sizes), np.float32))[terms]
        return Edges(counts, scale_rows(row_shares(postings[terms]), demand[terms] * rate))
