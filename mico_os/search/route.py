"""The route stage: ranks the shards for a compiled query by what it really asks, and chooses how many to search.

The router has learned the words of the documents. A typo or a prefix is given to it as the terms that it stands for.
Its verdict is then weighed together with how the query's terms are spread in the fields that the query names.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mico_os.generations.bundle import OTHER_SHAPES
from mico_os.generations.statistics import frequency_table
from mico_os.model.model import Model
from mico_os.model.selection import LEAST_PROBABILITY, Selection, select_shards
from mico_os.scoring.context import WordTerms
from mico_os.scoring.leaves import weighted_terms
from mico_os.search.compile import Compiled
from mico_os.search.query import checked_text
from mico_os.search.vectors.routing import route_vector
from mico_os.search.word_signals import log_shares, router_knows, word_signals
from mico_os.text.analyzer import Word, analyzer_for, term_key
from mico_os.text.counting import Array

# The signals, each a logarithm for every shard. Stored calibrations have a weight for each, in this order:
#   0  the router's probability
#   1  the product of the shard's shares of the words that the router knows
#   2  the same of the other words
#   3  its share of the documents of all terms, those that score most counting most
#   4  the mean of its shares of each term, weighted likewise
# Where no bodies were calibrated on, the router is trusted as it was trained, and the words that it lacks count half.
DEFAULT_WEIGHTS = (1.0, 0.0, 0.5, 0.0, 0.0)
# The powers of a term's score by which it counts in signals 3 and 4. Of 2 to 8, these required the fewest shards over
# five shapes of body on two corpora.
_DOCUMENTS_POWER, _SHARES_POWER = 3, 4
_ALTERNATIVES = 3  # of the terms that a word stands for, the commonest so many are routed by


class Signals(NamedTuple):
    rows: Array | None  # (signals, shards), or None where the router alone decides
    by_router: Array | None  # None where it knows nothing of the query
    required: int  # the shards that hold a rare value which the query asks for

    def probabilities(self, weights: Sequence[float]) -> Array | None:
        if self.rows is None:
            return self.by_router
        logits = np.dot(weights, self.rows)
        powers: Array = np.exp(logits - np.maximum.reduce(logits))
        return powers / np.add.reduce(powers)  # type: ignore[no-any-return]


def route(compiled: Compiled, coverage: float | None) -> Selection:
    if compiled.vector:
        return route_vector(compiled)
    query, bundle, possible = compiled.query, compiled.index.view.bundle, compiled.possible_shards()
    if (
        query.ranks_every_match
        and compiled.needs_dfs
        and query.facts.uses_scores - ({"hits"} if not query.size else set())
    ):
        possible = -1  # DFS gathers statistics only from the shards searched, so search all
    if query.ranks_every_match and not query.size:
        return select_shards(bundle.model, None, top=query.top, coverage=coverage, possible=possible)
    tuning = None
    if bundle.tunings and query.clause is not None and query.text is None:
        tuning = bundle.tunings.get(compiled.shape) or bundle.tunings[OTHER_SHAPES]
    weights = tuning.weights if tuning else DEFAULT_WEIGHTS
    signals = read_signals(compiled, tuple(weights) != DEFAULT_WEIGHTS)
    selection = select_shards(
        bundle.model, signals.probabilities(weights), top=query.top, coverage=coverage,
        cutoffs=tuning.cutoffs if tuning else None, possible=possible, required=signals.required,
    )  # fmt: skip
    return selection._replace(chosen_count=len(selection.order)) if query.ranks_every_match else selection


def read_signals(compiled: Compiled, every_signal: bool) -> Signals:
    """Unless `every_signal` is set, only those that have a weight by default are worked out."""
    view = compiled.index.view
    model, notes, query = view.bundle.model, compiled.notes, compiled.query
    analyzer = analyzer_for(model.language)
    text = checked_text(" ".join(notes.texts)) if query.text is None else query.text
    words, required = analyzer.words(text), compiled.node.rare_value_shards
    for each in words if view.statistics.fresh_words else ():
        required |= view.statistics.fresh_words.get(each.key, 0)
    # A text that is given beside a body is all that routes it.
    asked = {} if query.text is not None and query.clause is not None else notes.words
    signal_of = word_signals(view).of
    signals = {word: found for word, own in asked.items() if (found := signal_of(word, own))}
    unlearned = {word: asked[word] for word, own in signals.items() if word in notes.prefixes or not own.is_learned}
    by_router = _by_router(model, text, words, unlearned)
    if not unlearned and not (every_signal and signals):
        return Signals(None, by_router, required)
    rows = np.zeros((len(DEFAULT_WEIGHTS), model.shards))
    if by_router is not None:
        np.log(by_router + LEAST_PROBABILITY, out=rows[0])
    if every_signal and (learned := [own.log_shares for word, own in signals.items() if word not in unlearned]):
        rows[1] = sum(learned[1:], learned[0])
    for word in unlearned:
        rows[2] += signals[word].log_shares
        required |= signals[word].rare_shards
    if every_signal and (terms := weighted_terms(compiled.node)):
        best = max(score for _, score in terms)
        weights = [
            [(score / best) ** _DOCUMENTS_POWER for _, score in terms],
            [(score / best) ** _SHARES_POWER / stats.documents for stats, score in terms],
        ]
        rows[3:] = log_shares(np.dot(weights, frequency_table([stats for stats, _ in terms], model.shards)))
    if by_router is None and not every_signal:
        rows[2] /= DEFAULT_WEIGHTS[2]  # with nothing else to go by, they count in full
    return Signals(rows, by_router, required)


def _by_router(model: Model, text: str, words: list[Word], unlearned: dict[str, list[WordTerms]]) -> Array | None:
    """The mean over the likeliest readings of the query, in each of which an unlearned word is one of its terms."""
    analyzer, router = analyzer_for(model.language), model.router
    meanings = {word: found for word, own in unlearned.items() if (found := _meanings(model, own))}
    if not meanings:
        return router.query_probabilities(text, words)
    replaced = {each.key for word in meanings for each in analyzer.words(word)}
    kept = [word for word in words if word.key not in replaced]
    total, mixed = 0.0, np.zeros(model.shards)
    for rank in range(max(map(len, meanings.values()))):
        chosen = [found[min(rank, len(found) - 1)] for found in meanings.values()]
        reading = kept + list({word.key: word for word, _ in chosen}.values())
        if (probabilities := router.query_probabilities(" ".join(word.text for word in reading), reading)) is not None:
            share = sum(share for _, share in chosen)
            total, mixed = total + share, mixed + share * probabilities
    return mixed / total if total else None


def _meanings(model: Model, asked: Sequence[WordTerms]) -> list[tuple[Word, float]]:
    """The commonest terms that a word stands for, as words of the router's, each with its share of their documents."""
    counts: dict[str, int] = {}
    for target, term_stats in asked:
        for stats in term_stats if target.routed else ():
            counts[stats.term] = max(counts.get(stats.term, 0), stats.documents)
    found, total = [], sum(counts.values())
    for term in sorted(counts, key=counts.__getitem__, reverse=True)[:_ALTERNATIVES]:
        # The engine's term may be a word that our analyzer has yet to stem, or a stem already.
        forms = [*analyzer_for(model.language).words(term)[:1], Word(term, term, term_key(term))]
        if counts[term] and (word := next((form for form in forms if router_knows(model, term, [form])), None)):
            found.append((word, counts[term] / total))
    return found
