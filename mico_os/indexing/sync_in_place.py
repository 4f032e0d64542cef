"""A sync without a copy: the next generation has new statistics, and takes over the live indices as they are.

It has a new id and the live one's `prefix`. Clean-up compares prefixes, so it removes no index that is still in use.
A batch of writes names only the terms that its own generation's statistics lack. So the sync reads each document that
was written since its mark, and appends a *news* entry with the terms that the new statistics lack. A last, empty one
follows the seal.
"""

import contextlib
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import orjson

from mico_os.generations.bundle import FORMAT, Bundle
from mico_os.generations.catalog import Catalog
from mico_os.generations.journal.entry import Entry
from mico_os.generations.journal.journal import Journal
from mico_os.generations.manifest import Mark
from mico_os.generations.protocol import Engine, LiveShards
from mico_os.generations.view import View
from mico_os.indexing.body_calibration import tuned
from mico_os.indexing.catch_up import InPlaceCatchUp
from mico_os.indexing.field_statistics import count_fields
from mico_os.indexing.graph_recall import with_graph_recalls
from mico_os.indexing.publishing import publish, registered
from mico_os.indexing.replicas.scaling import not_counted_as_load
from mico_os.indexing.sources.originals import Originals
from mico_os.indexing.spool import ShardSpool
from mico_os.inputs import Corpus
from mico_os.scoring.analyzers import facts_of
from mico_os.text.counting import Array
from mico_os.text.shard_frequencies import CountedField, field_term_key
from mico_os.training.placement.placement import fit_where_placed, is_overfull
from mico_os.writes.turns import wait_for

# A smaller corpus is copied about as fast as a sync in place could wait, so it gets no waiting and no tolerance.
_MIN_COSTLY_DOCUMENTS = 50_000
_PATIENCE_SECONDS = 75  # an engine lets go of replaced documents at every 30th second, and tells replicas at the next
# A shard's BM25 settings hold its mean length over the corpus's, and cannot change while it is open. If that ratio is
# off by some share, every score is off by less, and that of a document of mean length by two fifths of it.
_LENGTH_TOLERANCE, _ROUNDING = 0.005, 1e-6


class CopyNeeded(Exception):
    """A sync in place will not do, for the reason in the message. Nothing has changed."""

    def __init__(self, reason: str, can_wait: bool = False) -> None:
        super().__init__(reason)
        self.can_wait = can_wait  # without the copy, scores only go on drifting


class _WritesSince:
    """The batches that have opened after a position. Safe across threads."""

    def __init__(self, engine: Engine, position: int) -> None:
        self._position, self._ids, self._shards = position, set[str](), set[int]()
        self.journal = Journal(engine.store, position, self._take)

    def _take(self, entry: Entry) -> None:
        for intent in entry.intents if entry.position > self._position else ():
            self._shards.update(intent.shards)
            self._ids.update([intent.id] if len(intent.shards) > 1 else ())

    def may_have_changed(self, shard: int) -> bool:
        self.journal.read()
        return shard in self._shards

    def moved(self) -> Array:
        self.journal.read()
        return _keys(self._ids)


def _keys(ids: Iterable[str]) -> Array:
    return np.fromiter(map(field_term_key, ids), np.int64)


class InPlaceSync:
    """Create it after the mark is taken, and before the documents are read.

    One that `is_tolerant` accepts new fields, a full shard and any change of mean lengths, which all need a copy.
    """

    def __init__(self, engine: Engine, view: View, mark: Mark, is_tolerant: bool = False) -> None:
        self._engine, self._view, self._mark, self._is_tolerant = engine, view, mark, is_tolerant
        self._earlier_writes = view.writes_since_index  # the next generation counts the later ones itself
        wait_for(engine, view.journal, view.journal.open.values())
        self._writes = _WritesSince(engine, mark.position)

    def run(self, corpus: Corpus, originals: Originals, shards: Sequence[int]) -> None:
        """`shards` has that of each of the `originals`. Raises CopyNeeded, for the cheapest reason first."""
        engine, live, old = self._engine, self._view.generation, self._view.bundle
        self._check_indices()
        new_fields = self._new_fields()
        if new_fields is None or (new_fields and not self._is_tolerant):
            raise CopyNeeded("writes have brought new fields")
        assignment = self._assignment(corpus, originals, np.asarray(shards))
        if not self._is_tolerant and is_overfull(old.model, corpus, assignment):
            raise CopyNeeded("new documents have filled a shard well past the size cap")
        is_costly = self._is_tolerant or len(corpus) >= _MIN_COSTLY_DOCUMENTS
        if not engine.expunge_deletes(live, _PATIENCE_SECONDS if is_costly else 0):
            raise CopyNeeded("the engine still counts replaced or deleted documents", can_wait=True)
        counted = self._writes.journal.read().position
        with contextlib.closing(ShardSpool(live.shards)) as spool:
            spool.add(originals.records(), shards)
            found = count_fields(engine, live, old.schema, old.catalog, spool, self._live_shards())
        tolerance = _LENGTH_TOLERANCE if is_costly else _ROUNDING
        fields = _renewed_fields(old, found, math.inf if engine.scores_corpus_wide or self._is_tolerant else tolerance)
        model, generation = fit_where_placed(old.model, corpus, assignment), live.renewed(self._mark)
        bundle = replace(old, model=model, sizes=spool.sizes, fields=fields, earlier_writes=self._earlier_writes)
        if new_fields:  # they stay without statistics, so searches that score by them stay marked approximate
            catalog = old.catalog.to_json()
            catalog["irregular"] = sorted(new_fields.union(old.catalog.irregular or ()))
            bundle = replace(bundle, catalog=Catalog(**catalog))
        if copied := old.schema.copied:
            writes = copied.get("writes", 0) + self._view.writes
            bundle = replace(bundle, schema=replace(old.schema, copied=copied | {"writes": writes}))
        with not_counted_as_load(engine, live):
            bundle = with_graph_recalls(engine, generation, bundle, corpus)
            bundle = tuned(engine, generation, bundle, orjson.loads(old.bodies))
        with registered(engine, generation):
            publish(engine, generation, bundle, live, functools.partial(InPlaceCatchUp, renewed=live, counted=counted))

    def _check_indices(self) -> None:
        view = self._view
        if view.bundle.format < FORMAT:
            raise CopyNeeded("an earlier release built them")
        if view.has_gap or view.unlogged_version:
            raise CopyNeeded("they hold writes that the journal lacks")

    def _new_fields(self) -> set[str] | None:
        """Those that the indices have gained since they were created. None where they are not known."""
        schema, announced = self._view.bundle.schema, self._view.statistics.new_fields
        now = self._engine.with_late_fields(self._view.generation, schema)
        before, after = (Catalog(each.mappings(), {}).fields for each in (schema, now))
        late = {name for name, field in after.items() if name not in before and field.kind != "object"}
        return None if announced is None else late | announced

    def _assignment(self, corpus: Corpus, originals: Originals, shards: Array) -> Array:
        """The shard of each document of the corpus. One that was moving as it was read may have been seen in two."""
        if len(corpus) == len(shards):
            return shards
        keys, firsts, copies = np.unique(_keys(each.id for each in originals), return_index=True, return_counts=True)
        if not np.isin(keys[copies > 1], self._writes.moved()).all():
            raise CopyNeeded("some documents are in two shards")
        assignment: Array = shards[firsts[keys.searchsorted(_keys(corpus.ids()))]]
        return assignment

    def _live_shards(self) -> LiveShards:
        bundle = self._view.bundle
        facts = {
            name: facts_of(bundle.schema, bundle.catalog.settings, analyzers[0])
            for name, analyzers in bundle.catalog.analyzers.items()
        }
        return LiveShards(
            self._writes.may_have_changed, {name for name, own in facts.items() if own.by_word and not own.reads_markup}
        )


def _renewed_fields(old: Bundle, found: Mapping[str, CountedField], tolerance: float) -> dict[str, CountedField]:
    """Text fields keep the length ratios that the shards' settings were made for."""
    if lacking := old.fields.keys() - found.keys():
        raise CopyNeeded(f"the terms of {min(lacking)} could not all be read", can_wait=True)
    fields = {name: found[name] for name in old.fields}
    for name in (each.name for each in old.catalog.of_kind("text") if each.bm25 and each.name in fields):
        in_settings, now = old.fields[name].length_ratios, fields[name]
        drift = np.abs(np.divide(now.length_ratios, in_settings) - 1)[now.table.documents > 0].max(initial=0)
        if drift > tolerance:
            raise CopyNeeded(f"a shard's mean length of {name} has moved by {100 * drift:.2g}%")
        fields[name] = now._replace(length_ratios=in_settings)
    return fields
