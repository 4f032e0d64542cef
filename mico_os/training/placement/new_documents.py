"""Chooses shards for new documents (-1 in `assignment`), a batch at a time.

A popular shard has a *price*, which is subtracted from each document's score for it. Prices are learned on a uniform
sample first, so that a corpus sorted by topic is placed as well as a shuffled one. Counting each shard's remaining
room then holds the size cap exactly.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mico_os.inputs import Corpus
from mico_os.model.model import Model, vectors_of
from mico_os.model.statistics_tower import StatisticsTower
from mico_os.model.word_statistics import MASS_POWER, pull
from mico_os.running.limits import cores
from mico_os.running.progress import Progress
from mico_os.running.spill import joined
from mico_os.running.threads import in_threads
from mico_os.text.analyzer import analyzer_for
from mico_os.text.counting import Array, CountedDocuments, count_few
from mico_os.text.sorted_keys import find_keys
from mico_os.training.counted_corpus import CountedCorpus, bounded_batches
from mico_os.training.matrices import Matrix, row_shares, with_values
from mico_os.training.size_cap import assign_within

_SAMPLE_CELLS, _TABLE_CELLS = 4_000_000, 128_000_000  # documents x shards, and terms x shards
# All rounds share one budget, so a larger corpus gets fewer. The second round gains a point, and all later ones 0.3.
_MIN_ROUNDS, _MAX_ROUNDS, _DOCUMENT_VISITS = 2, 6, 2_000_000
_TURNS = 4  # a batch is placed in this many interleaved parts
_MIN_ENTRIES_PER_THREAD = 16_000  # of a document and a word: about a millisecond, against a tenth to start the thread


def _room(assignment: Array, shards: int, most: int) -> Array:
    return np.maximum(most - np.bincount(assignment + 1, minlength=shards + 1)[1:], 0)


def _price_sample(new: Array, shards: int) -> Array:
    draws = np.random.default_rng(0).random(len(new), np.float32)
    sampled: Array = new & (draws * new.sum() < _SAMPLE_CELLS / shards)
    return sampled


def _prices(scores: Array, room: Array, documents: int) -> Array:
    """Prices at which so many `documents` like the sample's overfill no shard, and leave some spare room."""
    aim = room * (1 - 0.2 * (1 - documents / room.sum()))
    return assign_within(scores, np.ceil(aim * len(scores) / documents + 1e-6).astype(np.int64))[1]


def place_by_tower(
    model: Model, batches: Callable[[], Iterator[tuple[slice, CountedDocuments]]], assignment: Array, most: int
) -> None:
    tower, new, room = model.document_tower, assignment < 0, _room(assignment, model.shards, most)
    prices = None
    if model.size_cap is not None:
        sampled, analyzer = _price_sample(new, model.shards), analyzer_for(model.language)
        scores = [
            tower.document_logits(count_few(analyzer, [batch.documents[row] for row in rows.tolist()]))
            for part, batch in batches()
            if len(rows := np.flatnonzero(sampled[part]))
        ]
        prices = _prices(np.vstack(scores), room, int(new.sum()))
    for part, batch in Progress("placing", len(new), "documents").over(batches(), lambda each: len(each[1].documents)):
        if new[part].any():
            chosen = assign_within(tower.document_logits(batch)[new[part]], room, prices)[0]
            assignment[part][new[part]] = chosen
            room -= np.bincount(chosen, minlength=model.shards)


def place_by_vectors(model: Model, corpus: Corpus, assignment: Array, most: int) -> None:
    """Those that have no vector stay new."""
    router, new, room = model.vectors, assignment < 0, _room(assignment, model.shards, most)
    assert router

    def scored(wanted: Array) -> Iterator[tuple[Array, Array]]:
        start = 0
        for batch in Progress("placing by vectors", len(new), "documents").over(bounded_batches(corpus), len):
            chosen = np.flatnonzero(wanted[start : start + len(batch)])
            places, rows = vectors_of([batch[at] for at in chosen.tolist()], router.field)
            if len(rows):
                yield start + chosen[places], np.log(router.probabilities(rows), dtype=np.float32)
            start += len(batch)

    sample = [scores for _, scores in scored(_price_sample(new, model.shards))] if model.size_cap else []
    prices = _prices(np.vstack(sample), room, int(new.sum())) if sample else None
    for positions, scores in scored(new):
        assignment[positions] = chosen = assign_within(scores, room, prices)[0]
        room -= np.bincount(chosen, minlength=model.shards)


class _SubBatch(NamedTuple):
    """Documents that are placed together, with whatever can be computed before others are placed."""

    positions: Array
    pulls: Matrix  # (documents, words): each word's share in drawing its document
    masses: Array  # for each entry of `pulls`
    noise: Array  # spreads documents that nothing draws anywhere


def _commonest_terms(tower: StatisticsTower, counted: CountedCorpus) -> Array:
    """As many as the table has room for, of those that can draw a document: known to the model, or in two."""
    terms, frequencies = np.zeros((2, 0), np.int64)
    for stretch in counted.term_slices():
        own, numbers = counted.frequencies()[:, stretch].max(axis=0), np.arange(stretch.start, stretch.stop)
        useful = (own > 1) | (find_keys(tower.statistics.keys, counted.vocabulary.keys(numbers)) >= 0)
        terms, frequencies = np.append(terms, numbers[useful]), np.append(frequencies, own[useful])
        if len(terms) > _TABLE_CELLS // tower.shards:
            kept = np.sort(np.argsort(-frequencies, kind="stable")[: _TABLE_CELLS // tower.shards])
            terms, frequencies = terms[kept], frequencies[kept]
    return terms


class _WordMasses:
    """Each word's mass in each shard, kept up as documents move, so that words new to the model gather too."""

    def __init__(self, tower: StatisticsTower, counted: CountedCorpus) -> None:
        terms, statistics = _commonest_terms(tower, counted), tower.statistics
        self._counted, self._unit = counted, max(field.weight for field in counted.text_fields)
        # The table starts with the commonest words, which then stay in the processor's cache.
        order = np.argsort(-counted.frequencies()[:, terms].max(axis=0), kind="stable")
        rows = np.append(np.argsort(order), -1).astype(np.int32)
        (self._rows_of_terms,) = joined(
            [rows[find_keys(terms, np.arange(each.start, each.stop))]] for each in counted.term_slices()
        )
        terms = terms[order]
        self._frequencies = np.maximum(counted.frequencies()[:, terms].max(axis=0), 1).astype(np.float32)
        self._table = np.zeros((len(terms), tower.shards), np.float32)
        words = find_keys(statistics.keys, counted.vocabulary.keys(terms))
        known, words = np.flatnonzero(words >= 0), words[words >= 0]
        self._table[known] = statistics.shares(words, tower.shards) * statistics.word_values[words, 2:3]
        self._placed = self._table.sum(axis=1)
        self._total = self._placed.copy()

    def scores_of(self, batch: int) -> Matrix:
        """Those of the words in the table."""
        scores = self._counted.scores_of(batch)
        rows = self._rows_of_terms[scores.indices]
        kept = np.flatnonzero(rows >= 0)
        entries = scores.data[kept] / self._unit, rows[kept], kept.searchsorted(scores.indptr).astype(np.int32)
        return sparse.csr_array(entries, (scores.shape[0], len(self._table)))

    def expect(self, scores: Matrix) -> None:
        np.add.at(self._total, scores.indices, scores.data**MASS_POWER)

    def turns(self, scores: Matrix, positions: Array, seed: list[int]) -> list[_SubBatch]:
        """Interleaved sub-batches. Neighbours in a corpus are often alike, and this lets one follow another."""
        turns, rng = [], np.random.default_rng(seed)
        for turn in range(min(_TURNS, len(positions))):
            own = scores[turn::_TURNS]
            pulls = pull(own.data, self._frequencies[own.indices], self._total[own.indices])
            noise = 1e-5 * rng.random((own.shape[0], self._table.shape[1]), np.float32)
            turns.append(
                _SubBatch(positions[turn::_TURNS], row_shares(with_values(own, pulls)), own.data**MASS_POWER, noise)
            )
        return turns

    def move(self, turn: _SubBatch, shards: Array, sign: int) -> None:
        terms, masses = turn.pulls.indices, sign * turn.masses
        cells = terms.astype(np.int64) * self._table.shape[1] + np.repeat(shards, np.diff(turn.pulls.indptr))
        np.add.at(self._table.ravel(), cells, masses)
        np.add.at(self._placed, terms, masses)

    def affinities(self, turn: _SubBatch) -> Array:
        def of_rows(rows: tuple[int, int]) -> Array:
            starts = turn.pulls.indptr[rows[0] : rows[1] + 1]
            terms, pulls = (each[starts[0] : starts[-1]] for each in (turn.pulls.indices, turn.pulls.data))
            weights = pulls / (self._placed[terms] + 0.1 * self._total[terms] + 1e-9)
            matrix = sparse.csr_array((weights, terms, starts - starts[0]), (len(starts) - 1, len(self._table)))
            product: Array = matrix @ self._table
            return product

        threads = max(min(cores(), turn.pulls.nnz // _MIN_ENTRIES_PER_THREAD), 1)
        bounds = [len(turn.positions) * each // threads for each in range(threads + 1)]
        affinities: Array = np.vstack(list(in_threads(of_rows, itertools.pairwise(bounds)))) + turn.noise
        return affinities


def place_by_words(tower: StatisticsTower, counted: CountedCorpus, assignment: Array, most: int) -> None:
    """Each document joins the shards of its words, and draws later ones after it. Further rounds choose again.

    All cores prepare and weigh a turn. Turns are placed in order, so the result is the same on any number of cores.
    """
    new, masses = assignment < 0, _WordMasses(tower, counted)
    count, free = int(new.sum()), _room(assignment, tower.shards, most)
    sampled, samples, room = _price_sample(new, tower.shards), [], free.copy()
    rounds = min(_MAX_ROUNDS, max(_MIN_ROUNDS, _DOCUMENT_VISITS // count))

    def new_and_sampled(batch: int) -> tuple[Matrix, Matrix]:
        scores, part = masses.scores_of(batch), counted.parts[batch]
        return scores[new[part]], scores[sampled[part]]

    def turns_of(visit: int, batch: int) -> list[_SubBatch]:
        rows = np.flatnonzero(new[part := counted.parts[batch]])
        return masses.turns(masses.scores_of(batch)[rows], part.start + rows, [1, visit, batch]) if len(rows) else []

    for scores, own in Progress("weighing words", len(counted.parts)).over(counted.each_batch(new_and_sampled)):
        masses.expect(scores)
        samples.append(own)
    sample = masses.turns(sparse.vstack(samples, "csr"), np.flatnonzero(sampled), [0])
    with Progress("placing documents", rounds * count) as progress:
        for visit in range(rounds):
            affinities = []
            for turn in sample:
                if visit:
                    masses.move(turn, assignment[turn.positions], -1)
                affinities.append(masses.affinities(turn))
                if visit:
                    masses.move(turn, assignment[turn.positions], 1)
            prices = _prices(np.vstack(affinities), free, count)
            for turn in itertools.chain.from_iterable(counted.each_batch(functools.partial(turns_of, visit))):
                if visit:
                    masses.move(turn, assignment[turn.positions], -1)
                    room += np.bincount(assignment[turn.positions], minlength=tower.shards)
                assignment[turn.positions] = chosen = assign_within(masses.affinities(turn), room, prices)[0]
                room -= np.bincount(chosen, minlength=tower.shards)
                masses.move(turn, chosen, 1)
                progress.advance(len(chosen))
