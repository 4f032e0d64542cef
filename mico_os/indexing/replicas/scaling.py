"""Sets the replicas of a generation's indices: by the log as it is built, and by real load at each sync.

A hot shard gets a range in `auto_expand_replicas`, so the engine makes only as many copies as it has nodes for, and the
cluster stays green. Here a *setting* is such a range, like "0-3", or else the fixed number, like "2". The embedded
engine has no replicas.
"""

import contextlib
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault, tolerating
from mico_os.errors import MicoError
from mico_os.generations.manifest import Generation, shard_of
from mico_os.generations.opensearch.definition.shard_limit import shard_room
from mico_os.generations.opensearch.disk_space import REFUSALS
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.generations.protocol import Engine
from mico_os.indexing.replicas.load import Load, load_between, node_names, read_counters
from mico_os.indexing.replicas.plan import plan_replicas
from mico_os.indexing.replicas.record import ReplicaRecord, read_record, write_record
from mico_os.inputs.messages import plural
from mico_os.model.model import Model
from mico_os.training.expected_load import expected_load

log = logging.getLogger(__name__)

_RANGE, _NUMBER = "index.auto_expand_replicas", "index.number_of_replicas"
_RECOVERY_SECONDS = 100  # that a build waits for new replicas, within a request's own time. They recover in any case


def max_replicas_of(engine: Engine, generation: Generation) -> int | None:
    record = read_record(engine, generation) if isinstance(engine, OpenSearchEngine) else None
    return record.max_replicas if record else None


def measure_load(engine: Engine, generation: Generation) -> Load | None:
    """Since the replicas were last planned, or else since each copy started. None where the engine does not say."""
    if not isinstance(engine, OpenSearchEngine) or (now := read_counters(engine.cluster, generation)) is None:
        return None
    record = read_record(engine, generation)
    return load_between(record.counters if record else {}, now, generation.shards, node_names(engine.cluster))


@contextlib.contextmanager
def not_counted_as_load(engine: Engine, generation: Generation) -> Iterator[None]:
    """For searches of our own, which on a quiet cluster would outweigh the application's."""
    before = None
    with contextlib.suppress(MicoError):
        if isinstance(engine, OpenSearchEngine) and read_record(engine, generation):
            before = read_counters(engine.cluster, generation)
    yield
    with contextlib.suppress(MicoError):
        if before and isinstance(engine, OpenSearchEngine) and (record := read_record(engine, generation)):
            now = read_counters(engine.cluster, generation) or {}
            counters = {key: record.counters.get(key, 0) + now[key] - before.get(key, 0) for key in now}
            write_record(engine, generation, replace(record, counters=counters))


def scale_by_log(engine: Engine, generation: Generation, model: Model, max_replicas: int | None) -> None:
    """For indices that a build has just loaded."""
    if not isinstance(engine, OpenSearchEngine) or max_replicas is None:
        return
    settings = _settings(engine.cluster, generation)
    record = ReplicaRecord(max_replicas, settings[0], [[each] for each in settings], {})
    _scale(engine, generation, record, settings, expected_load(model))
    _wait_for_recovery(engine.cluster, generation)


def scale_by_load(engine: Engine, generation: Generation, max_replicas: int | None = None) -> None:
    """For live indices. `max_replicas` replaces the number that they were built with."""
    try:
        if isinstance(engine, OpenSearchEngine):
            _scale_by_load(engine, generation, max_replicas)
    except MicoError as error:  # the sync or the follower has more urgent work
        log.warning("the replicas stay as they are: %s", error)


def _scale_by_load(engine: OpenSearchEngine, generation: Generation, max_replicas: int | None) -> None:
    if (record := read_record(engine, generation)) is None and max_replicas is None:
        return
    settings = _settings(engine.cluster, generation)
    if record is None:
        usual = max(settings, key=settings.count)
        write_record(
            engine, generation, record := ReplicaRecord(max_replicas or 0, usual, [[usual]] * len(settings), {})
        )
    elif max_replicas not in (None, record.max_replicas):
        write_record(engine, generation, record := replace(record, max_replicas=max_replicas or 0))
    if (now := read_counters(engine.cluster, generation)) is None:
        log.warning("the replicas stay as they are, since these credentials lack indices:monitor/stats")
    elif (load := load_between(record.counters, now, generation.shards, {})).is_reliable:
        _scale(engine, generation, record, settings, load.shards)
    else:
        log.info("the replicas stay as they are, until there have been more searches to go by")


def warn_of_replicas_set_by_hand(engine: Engine, generation: Generation, replicas: int | None) -> None:
    """`replicas` is the number that the generation was built with."""
    if not isinstance(engine, OpenSearchEngine):
        return
    record, settings = read_record(engine, generation), _settings(engine.cluster, generation)
    # Without `replicas` the range depends on the cluster's zones, so only a fixed number is sure to be the user's.
    others = (each for n, each in enumerate(settings) if not (record and each in record.ours[n]))
    if count := sum("-" not in each if replicas is None else each != str(replicas) for each in others):
        log.warning(
            "the replicas set by hand on %s are not carried over, since the new shards have other topics; see "
            "--replicas and --max-replicas",
            plural(count, "shard"),
        )


def copy_replicas(engine: Engine, source: Generation, target: Generation) -> None:
    """Gives the copy that a sync has made the replicas of its source, be they ours or set by hand."""
    if not isinstance(engine, OpenSearchEngine):
        return
    cluster = engine.cluster
    wanted, settings = _settings(cluster, source), _settings(cluster, target)
    if record := read_record(engine, source):
        write_record(engine, target, replace(record, counters=read_counters(cluster, target) or {}))
    if wanted != settings:
        _apply(cluster, target, settings, wanted)
        _wait_for_recovery(cluster, target)


def _scale(
    engine: OpenSearchEngine, generation: Generation, record: ReplicaRecord, settings: list[str], load: Sequence[float]
) -> None:
    cluster, least = engine.cluster, _most_of(record.base, 0)
    current = [_most_of(each, record.max_replicas) for each in settings]
    handed_back = [record.base] if "-" in record.base else []  # by restoring the range. A number always stays
    by_hand = {n: current[n] for n, each in enumerate(settings) if each not in (*record.ours[n], *handed_back)}
    extra = sum(number - least for shard, number in enumerate(current) if shard not in by_hand)
    room = None if (free := shard_room(cluster)) is None else max(free.shards + extra, 0)
    planned = plan_replicas(load, least, record.max_replicas, current=current, fixed=by_hand, room=room)
    lowest = record.base.partition("-")[0]
    ours = [record.base if number == least else f"{lowest}-{number}" for number in planned]
    wanted = [settings[shard] if shard in by_hand else each for shard, each in enumerate(ours)]

    def note(*states: Sequence[str]) -> None:
        own = [[] if shard in by_hand else sorted(set(each)) for shard, each in enumerate(zip(*states, strict=True))]
        write_record(engine, generation, replace(record, ours=own, counters=read_counters(cluster, generation) or {}))

    if wanted != settings:
        note(settings, wanted)  # first, so that after a crash neither is taken for the user's
        wanted = _apply(cluster, generation, settings, wanted)
        hot = sum(each != record.base and shard not in by_hand for shard, each in enumerate(wanted))
        log.info("%s may now have more than %s", plural(hot, "hot shard"), plural(least, "replica"))
    note(wanted)


def _most_of(setting: str, for_all: int) -> int:
    most = setting.rpartition("-")[2]
    return int(most) if most.isdecimal() else for_all  # a range may end in "all"


def _settings(cluster: Cluster, generation: Generation) -> list[str]:
    params = {"flat_settings": "true", "expand_wildcards": "open,closed"}
    held = cluster.call("GET", f"/{generation.prefix}.*/_settings/{_RANGE},{_NUMBER}", None, params)
    by_shard = {shard_of(index): own["settings"] for index, own in held.items()}
    if len(by_shard) < generation.shards:
        raise Fault(f"some of {generation.prefix}.* on {cluster.place} are missing")
    return [own[_NUMBER] if own.get(_RANGE, "false") == "false" else own[_RANGE] for _, own in sorted(by_shard.items())]


def _apply(cluster: Cluster, generation: Generation, settings: Sequence[str], wanted: Sequence[str]) -> list[str]:
    """Returns the settings as they are afterwards. A cluster may refuse one, as for its zones or its shard limit."""
    applied, refusals = list(settings), []
    # Those that shrink go first, and so make room.
    for shard in sorted(range(len(wanted)), key=lambda n: _most_of(wanted[n], 0) - _most_of(settings[n], 0)):
        if (setting := wanted[shard]) == settings[shard]:
            continue
        body = {_RANGE: setting} if "-" in setting else {_RANGE: "false", _NUMBER: setting}
        try:
            cluster.call("PUT", f"/{generation.index(shard)}/_settings", body)
            applied[shard] = setting
        except Fault as fault:
            if fault.status not in (400, 403):
                raise
            refusals.append(fault)
    if refusals:
        log.warning("the replicas of %s could not be changed: %s", plural(len(refusals), "shard"), refusals[0])
    return applied


def _wait_for_recovery(cluster: Cluster, generation: Generation) -> None:
    params = {"wait_for_no_initializing_shards": "true", "timeout": f"{_RECOVERY_SECONDS}s"}
    with tolerating(*REFUSALS, 408):
        cluster.call("GET", f"/_cluster/health/{generation.prefix}.*", None, params)
