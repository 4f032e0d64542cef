"""What `--max-replicas` must remember, in one document of the control index.

The settings that we gave each index are kept, since any other setting was made by hand and must be left alone.
"""

from dataclasses import asdict, dataclass

from mico_os.engines.opensearch.cluster import BRIEF_SECONDS
from mico_os.engines.opensearch.faults import tolerating
from mico_os.errors import ConflictError, FormatError
from mico_os.generations.lifecycle import read_manifest
from mico_os.generations.manifest import Generation, check_format
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.indexing.replicas.load import Counters
from mico_os.records import Json

FORMAT = 1
_ID, _KEY = "replicas", "mico_replicas"
_SWAPS = 20


@dataclass(frozen=True)
class ReplicaRecord:
    """For one set of indices."""

    max_replicas: int
    base: str  # the setting that the indices were created with
    ours: list[list[str]]  # for each shard, the settings that count as ours: two while one replaces the other
    counters: Counters  # when the replicas were last planned


def _read_all(engine: OpenSearchEngine) -> tuple[Json, dict[str, str]]:
    """The records by the prefix of their indices, and the condition for replacing them."""
    if (found := engine.store.get_document(_ID)) is None:
        return {}, {"op_type": "create"}
    stored = found["_source"].get(_KEY)
    check_format(stored, FORMAT, f"the record of replicas in {engine.store.index}")
    token = {"if_seq_no": str(found["_seq_no"]), "if_primary_term": str(found["_primary_term"])}
    return dict(stored.get("records", {})), token


def read_record(engine: OpenSearchEngine, generation: Generation) -> ReplicaRecord | None:
    try:
        stored = _read_all(engine)[0].get(generation.prefix)
        return None if stored is None else ReplicaRecord(**stored)
    except (TypeError, ValueError):
        raise FormatError(f"the document {_ID!r} in {engine.store.index} is damaged: delete it") from None


def write_record(engine: OpenSearchEngine, generation: Generation, record: ReplicaRecord) -> None:
    """It also forgets those of indices that are gone."""
    for _ in range(_SWAPS):
        records, token = _read_all(engine)
        kept = {each.prefix for each in read_manifest(engine).kept}
        records = {prefix: each for prefix, each in records.items() if prefix in kept}
        stored = {"format": FORMAT, "records": records | {generation.prefix: asdict(record)}}
        with tolerating(409):
            engine.store.put_document(_ID, {"kind": _ID, _KEY: stored}, BRIEF_SECONDS, **token)
            return
    raise ConflictError(f"other processes keep changing the replicas of {engine.name!r}; try again")
