"""What is live under a name, and how healthy it is."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from mico_os.generations.bundle import OTHER_SHAPES
from mico_os.generations.lifecycle import DAY
from mico_os.generations.manifest import Manifest
from mico_os.generations.protocol import Engine, Search
from mico_os.generations.view import View
from mico_os.indexing.replicas.load import Load
from mico_os.records import Json
from mico_os.writes.closing import newest_copies

_STALE_SHARE = 0.02
_WORST_SKEW = 1.5
_WHOLE_FORMAT = 2  # the first bundle with statistics for every field
_ENTRIES_CHECKED, _IDS_CHECKED = 100, 1000


@dataclass(frozen=True, kw_only=True)
class Change:
    queries: int
    now: float
    at_training: float | None
    fallen: bool  # by more than five points, and by more than chance explains


@dataclass(frozen=True, kw_only=True)
class Drift:
    top: int  # the number of shards at which coverage is compared
    link_coverage: Change | None
    exhaustive_coverage: Change | None
    retrain: bool


@dataclass(frozen=True, kw_only=True)
class Status:
    name: str
    generation: str
    created: str
    method: str
    language: str
    text_fields: list[str]
    scoring: str  # "corpus-wide", or "dfs" in a generation of format 1 with the user's own analyzers
    shards: int
    documents: int
    indices: list[str]
    sizes: list[int]
    failed_shards: dict[int, str]
    skew: float  # the largest shard over the mean
    topics: list[list[str]]
    writes_since_sync: int
    stale_statistics: bool
    previous: str | None
    unfinished: list[str]
    training: Json
    advice: list[str]
    drift: Drift | None = None
    calibrated_bodies: int = 0  # those of the application's that `coverage` was calibrated on
    problems: list[str] = field(default_factory=list)  # the part of the advice that says something is out of order
    load: Load | None = None  # from `status` alone, on a cluster that gives its statistics


def is_stale(engine: Engine, view: View) -> bool:
    """Whether a sync would change anything."""
    unfinished = any(each.generation == view.generation.id for each in view.journal.open.values())
    known = view.writes or unfinished or view.has_gap or view.unlogged_version or view.bundle.format < _WHOLE_FORMAT
    return bool(known) or engine.counts(view.generation) != view.bundle.sizes


def is_sync_due(engine: Engine, view: View) -> bool:
    is_diluted = not engine.scores_corpus_wide and view.statistics.has_unsure_terms
    return is_diluted or view.writes > _STALE_SHARE * sum(view.bundle.sizes)


def _journal_advice(engine: Engine, view: View, sizes: list[int] | None) -> Iterator[str]:
    sync = f"`mico-os sync {engine.name}`"
    if view.has_gap or view.unlogged_version:
        yield f"the shards hold writes that the journal lacks, as after a restore, so no shard is skipped: run {sync}"
    elif sizes and not view.journal.open and not view.writes and sizes != view.bundle.sizes:
        yield f"the shards were changed other than through mico-os, or restored from another moment: run {sync}"
    elif sizes and (lost := _lost_writes(engine, view)):
        yield (
            f"the shards lack writes that the journal has, such as that of {lost[0]!r}, as after a restore: "
            f"repeat the latest writes, and run {sync}"
        )
    if stalled := [each for each in view.journal.open.values() if each.time + each.lease < time.time()]:
        held = sum(len(each.intents) for each in stalled)
        yield f"a write of {held:,} documents has stalled or died: `mico-os clean {engine.name}` ends it"


def _lost_writes(engine: Engine, view: View) -> list[str]:
    """Of the latest documents written, those that the shards hold in an older form, or not at all."""
    journal = view.journal
    recent = journal.since(max(journal.position - _ENTRIES_CHECKED, view.generation.start or 0))
    versions, wanted = {each.id: each.version for each in recent}, dict[str, int]()
    for entry in (each for each in recent if each.generation == view.generation.id and each.closes):
        wanted |= dict.fromkeys(entry.written, versions.get(entry.closes, 0)) | dict.fromkeys(entry.deleted, 0)
    ids, position = [key for key, version in wanted.items() if version][-_IDS_CHECKED:], journal.position
    held = newest_copies(engine.locate(view.generation, ids)) if ids else {}
    # A document that is being written meanwhile may be between two shards, or deleted.
    busy = set[str]().union(*(each.locked for each in (*journal.open.values(), *journal.read().since(position))))
    return [key for key in ids if key not in busy and (key not in held or held[key].version < wanted[key])]


def read_status(engine: Engine, manifest: Manifest) -> Status:
    view = View.of_live(engine, manifest)
    live, bundle, writes = view.generation, view.bundle, view.writes
    body = {"query": {"match_none": {}}, "from": 0, "size": 0}
    probe = Search(range(live.shards), lambda _: body, None, allow_partial=True)
    failed = engine.run(engine.search(live, bundle.schema, [probe]))[0].failed
    sizes = bundle.sizes if failed else engine.counts(live)
    view.journal.read()  # whatever the counts include has begun by now
    skew = max(sizes) * len(sizes) / max(sum(sizes), 1)
    skew_at_build = max(bundle.sizes) * len(sizes) / max(sum(bundle.sizes), 1)
    problems = [
        f"shard {shard} fails ({reason}), so sizes are those of the build: open or restore {live.index(shard)}, "
        "roll back, or index again"
        for shard, reason in failed.items()
    ]
    problems += [*_journal_advice(engine, view, None if failed else sizes), *engine.health_problems(manifest)]
    advice = []
    if is_sync_due(engine, view):
        advice.append(f"scores drift after {writes:,} writes: run `mico-os sync {engine.name}`")
    elif bundle.format < _WHOLE_FORMAT:
        advice.append(f"an earlier release built this: `mico-os sync {engine.name}` lets more queries skip shards")
    if skew > max(_WORST_SKEW, skew_at_build):
        advice.append(f"the largest shard has grown to {skew:.2f} x the mean: run `mico-os retrain {engine.name}`")
    if manifest.building or manifest.handover:
        is_dead = any(each.created < time.time() - DAY for each in manifest.building)
        (problems if is_dead else advice).append(
            f"a build or rollback is running, or has died; `mico-os clean {engine.name} --unfinished` ends it"
        )
    return Status(
        name=engine.name,
        generation=live.id,
        created=live.created_at,
        method=bundle.model.method,
        language=bundle.schema.language,
        text_fields=list(map(str, bundle.schema.text_fields)),
        scoring="corpus-wide" if bundle.fields else "dfs",
        shards=live.shards,
        documents=sum(sizes),
        indices=live.indices,
        sizes=sizes,
        failed_shards=failed,
        skew=skew,
        topics=bundle.model.topics,
        writes_since_sync=writes,
        stale_statistics=bool(writes or view.has_gap or view.unlogged_version),
        previous=manifest.previous.id if manifest.previous else None,
        unfinished=[each.id for each in manifest.building],
        training=bundle.model.summary,
        advice=problems + advice,
        problems=problems,
        calibrated_bodies=bundle.tunings[OTHER_SHAPES].bodies if bundle.tunings else 0,
    )
