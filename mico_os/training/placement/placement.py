"""Gives every document of a corpus its shard, in bounded memory and with the size cap held."""

import dataclasses
import logging
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from mico_os.errors import UsageError
from mico_os.inputs import Corpus
from mico_os.model.model import Model, document_keys_of
from mico_os.model.statistics_tower import StatisticsTower
from mico_os.records import Document
from mico_os.running.progress import Progress
from mico_os.text.counting import Array, CountedDocuments, Vocabulary
from mico_os.text.field_counter import length_ratios
from mico_os.training.counted_corpus import CountedCorpus, bounded_batches
from mico_os.training.placement.calibration import calibrate, calibration_probes, search_probes
from mico_os.training.placement.new_documents import place_by_tower, place_by_vectors, place_by_words
from mico_os.training.placement.pair_search import search_pairs, with_new_words
from mico_os.training.placement.router_refit import TUNING, is_outgrown, refit
from mico_os.training.placement.router_statistics import gather_statistics, top_words
from mico_os.training.size_cap import capacity
from mico_os.training.whole_corpus import whole_corpus

logger = logging.getLogger(__name__)

_MIN_TO_BALANCE = 20  # documents a shard
_TOLERATED_OVERFLOW = 0.1  # of the cap. A build fills shards up to it, so the very next document may pass it


def fit_to_corpus(
    model: Model,
    documents: Iterable[Document],
    counted: CountedCorpus,
    keys: Array,
    assignment: Array,
    is_its_sample: bool = False,
) -> Model:
    """Bring everything in the model that describes the corpus up to date.

    Where the corpus `is_its_sample`, the router has just taken its statistics and word pairs from these very documents.
    """
    sizes = np.bincount(assignment, minlength=model.shards)
    if is_its_sample and isinstance(model.router, StatisticsTower):
        statistics = model.router.statistics
    else:
        statistics = gather_statistics(counted, assignment, model.shards)
    towers = {tower: tower for tower in (model.router, model.document_tower)}
    for tower in towers:
        if isinstance(tower, StatisticsTower):
            pairs = tower.pairs
            if pairs.pair_scores.any():  # else the network was trained without word pairs
                wanted = with_new_words(pairs.pair_keys, counted)
                if not is_its_sample or len(wanted) > len(pairs.pair_keys):
                    pairs = search_pairs(counted, wanted, assignment, model.shards)
            towers[tower] = tower.with_statistics(statistics, pairs)
    order = np.argsort(keys, kind="stable")
    model = dataclasses.replace(
        model,
        sizes=sizes,
        topics=top_words(statistics, counted.vocabulary, sizes),
        router=towers[model.router],
        document_tower=towers[model.document_tower],
        document_keys=keys[order],
        document_shards=assignment[order].astype(np.int16),
        length_ratios=_length_ratios(counted, assignment, model.shards),
    )
    outgrown = is_outgrown(model)
    probes = search_probes(counted, {kind: texts for kind, texts in model.probes.items() if outgrown or kind != TUNING})
    tuning = probes.pop(TUNING, None)
    held_out = calibration_probes(probes)
    if tuning and held_out:
        model = refit(model, Vocabulary(counted.vocabulary.analyzer), tuning, list(held_out.values()), assignment)
    if model.vectors:
        from mico_os.training.vectors.router_fit import calibrate_vectors

        model = calibrate_vectors(model, documents, assignment)
    return calibrate(model, held_out, assignment)


def _length_ratios(counted: CountedCorpus, assignment: Array, shards: int) -> dict[str, Sequence[float]]:
    fields = zip(counted.text_fields, *counted.lengths_by_shard(assignment, shards), strict=True)
    return {field.name: length_ratios(documents, tokens)[1] for field, documents, tokens in fields}


def is_overfull(model: Model, corpus: Corpus, assignment: Array) -> bool:
    """Whether a shard is well past the size cap, by documents that a Placement would be free to put elsewhere."""
    if model.size_cap is None:
        return False
    most = _most_in_a_shard(model, len(corpus))
    crowded = np.bincount(assignment, minlength=model.shards) > most * (1 + _TOLERATED_OVERFLOW)
    if not crowded.any():
        return False
    new = np.concatenate([model.learned_shards(document_keys_of(batch)) < 0 for batch in bounded_batches(corpus)])
    return bool(np.bincount(assignment[new], minlength=model.shards)[crowded].max() > most * _TOLERATED_OVERFLOW)


def fit_where_placed(model: Model, corpus: Corpus, assignment: Array) -> Model:
    """The model for documents that stay where live writes put them. A later Placement is still free to move those."""
    counted = whole_corpus(corpus, model.language)
    fitted = fit_to_corpus(model, corpus, counted, counted.document_keys, assignment)
    known = model.learned_shards(fitted.document_keys) >= 0
    if not known.any():  # a model needs at least one known document
        return fitted
    return dataclasses.replace(
        fitted, document_keys=fitted.document_keys[known], document_shards=fitted.document_shards[known]
    )


def _most_in_a_shard(model: Model, documents: int) -> int:
    # No cap for a handful of documents: it would only scatter them.
    size = max(documents, min(int(model.sizes.sum()), _MIN_TO_BALANCE * model.shards))
    return size if model.size_cap is None else capacity(size, model.shards, model.size_cap)


class Placement:
    """Documents that the model knows always keep their shard, and stream straight through.

    At the first one that it does not, the whole corpus is counted into a temporary file and planned, so that order does
    not decide who gets a place.
    """

    def __init__(self, model: Model, corpus: Corpus) -> None:
        if len(corpus.text_fields) != len(model.text_fields):
            ours, theirs = (", ".join(map(str, each.text_fields)) for each in (model, corpus))
            raise UsageError(f"the model was trained on the text fields {ours}, but the documents are read as {theirs}")
        if corpus.vector_field != model.vector_field:
            raise UsageError("the model was not trained on these vectors: leave out --vector-field, or the model")
        self._model, self._corpus = model, corpus
        self._plan: tuple[CountedCorpus, Array, Array] | None = None
        self._fitted: Model | None = None
        self._placed = 0

    def _may_be_unchanged(self) -> bool:
        return (
            bool(len(self._corpus) == self._model.sizes.sum()) and self._corpus.text_fields == self._model.text_fields
        )

    def next_shards(self, keys: Array) -> Array:
        """Those of the corpus's next documents, which have these `document_keys_of`."""
        start, self._placed = self._placed, self._placed + len(keys)
        if (
            self._plan is None
            and self._may_be_unchanged()
            and ((shards := self._model.learned_shards(keys)) >= 0).all()
        ):
            if self._placed == len(self._corpus):
                self._fitted = self._model
            return shards
        return self.assignment()[start : self._placed].astype(np.int64)

    def __iter__(self) -> Iterator[tuple[list[Document], Array]]:
        """Each batch of the corpus, with its documents' shards."""
        self._placed = 0
        for batch in Progress("placing", len(self._corpus), "documents").over(bounded_batches(self._corpus), len):
            yield batch, self.next_shards(document_keys_of(batch))

    def fitted_model(self) -> Model:
        """The model for this corpus: the same one if it was trained on it, else one with fresh statistics."""
        if self._fitted is None:
            counted, keys, assignment = self._planned()
            if self._may_be_unchanged() and np.array_equal(np.sort(keys), self._model.document_keys):
                self._fitted = self._model
            else:
                model = dataclasses.replace(self._model, text_fields=self._corpus.text_fields)
                self._fitted = fit_to_corpus(model, self._corpus, counted, keys, assignment)
        return self._fitted

    def counted(self) -> CountedCorpus:
        return self._planned()[0]

    def assignment(self) -> Array:
        """Every document's shard, in corpus order."""
        return self._planned()[2]

    def _replay(self, counted: CountedCorpus) -> Iterator[tuple[slice, CountedDocuments]]:
        start = 0
        for batch, fields in zip(bounded_batches(self._corpus), counted.counts(), strict=True):
            yield slice(start, start + len(batch)), CountedDocuments(batch, fields, counted.vocabulary.keys)
            start += len(batch)

    def _planned(self) -> tuple[CountedCorpus, Array, Array]:
        if self._plan is not None:
            return self._plan
        model, counted = self._model, whole_corpus(self._corpus, self._model.language)
        keys = counted.document_keys
        assignment = model.learned_shards(keys).astype(np.int16)
        most = _most_in_a_shard(model, counted.size)
        if new := np.count_nonzero(assignment < 0):
            logger.info("placing %s documents that the model was not fitted on", f"{new:,}")
        if new and model.vectors:
            place_by_vectors(model, self._corpus, assignment, most)
        if assignment.min() < 0:
            if isinstance(model.document_tower, StatisticsTower):
                place_by_words(model.document_tower, counted, assignment, most)
            else:
                place_by_tower(model, lambda: self._replay(counted), assignment, most)
        self._plan = counted, keys, assignment
        return self._plan
