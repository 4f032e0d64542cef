"""What the proxies of one name tell each other, through three small documents in its control index."""

from dataclasses import asdict, dataclass, field
from typing import NamedTuple

from mico_os.engines.opensearch.faults import Fault, reason_of, tolerating
from mico_os.engines.steps import Request
from mico_os.generations.manifest import check_format
from mico_os.generations.opensearch.aliases import WRITE_PARAMS, control_alias, restore_alias
from mico_os.generations.opensearch.engine import OpenSearchEngine
from mico_os.indexing.following.missing_index import is_missing, names_to_show
from mico_os.indexing.following.states import State
from mico_os.records import Json

FORMAT = 1
_FOLLOWER, _BARRIER, _STANDBY = "note-follower", "note-barrier", "note-standby"
# Readers of the first release refuse unknown keys inside "standing", so these are stored beside it.
_LATER_KEYS = ("source_only_fields", "existing_indices")
_SECONDS = 3  # a note that comes later is of no use


@dataclass(frozen=True)
class CopyStatus:
    """The state of the copy, as published by the proxy that follows."""

    owner: str | None = None  # that proxy
    obstacle: str | None = State.STARTING.obstacle  # why the source must answer
    task: str | None = None  # a build or sync that is running
    copy: str | None = None  # the build that is followed
    generation: str | None = None
    position: int = 0  # of the journal, when the copy was last equal to the source
    barrier: int = -1  # the last one that came before that
    lag: float = 0.0  # seconds from then to this note
    documents: int = 0
    # Of the source:
    index: str = ""
    shards: int = 1
    window: int = 0  # its limit on from + size
    names: list[str] = field(default_factory=list)  # its own, and its aliases
    source_only_fields: list[str] = field(default_factory=list)  # the source answers a search that reads one
    existing_indices: list[str] = field(default_factory=list)  # where the source does not exist: what the cluster has


class NotesReading(NamedTuple):
    copy_status: CopyStatus
    token: Json | None  # changes with each write of the status
    barrier: int  # rises when a write through a proxy must be seen by the next search
    standby: int  # rises while some proxy is waiting to follow


def has_been_followed(engine: OpenSearchEngine) -> bool:
    """Whether the name is the copy of an index that a proxy serves, or has served."""
    return engine.store.get_document(_FOLLOWER) is not None


class Notes:
    """Reads and writes the notes. No request is retried, since every caller polls."""

    def __init__(self, engine: OpenSearchEngine) -> None:
        self._cluster, self._name, self._index = engine.cluster, engine.name, engine.store.index

    def read(self) -> NotesReading:
        request = Request("POST", f"/{self._index}/_mget", {"ids": [_FOLLOWER, _BARRIER, _STANDBY]}, timeout=_SECONDS)
        follower, barrier, standby = documents = self._cluster.send_once(request)["docs"]
        for error in (each["error"] for each in documents if "error" in each):
            if error.get("type") != "index_not_found_exception":
                raise Fault(f"{self._index} cannot be read: {reason_of(error)}")
        copy_status, token = CopyStatus(), None
        if follower.get("found"):
            stored = follower["_source"]["mico_note"]
            check_format(stored, FORMAT, f"the follower's note in {self._index}")
            copy_status = CopyStatus(**stored["standing"], **{key: stored[key] for key in _LATER_KEYS if key in stored})
            token = {"if_seq_no": str(follower["_seq_no"]), "if_primary_term": str(follower["_primary_term"])}
        elif is_missing(self._cluster, self._name):  # the follower then creates nothing, not even its note
            existing = names_to_show(self._cluster, self._name)
            copy_status = CopyStatus(obstacle=State.NO_SUCH_INDEX.obstacle, existing_indices=existing)
        return NotesReading(copy_status, token, barrier.get("_seq_no", -1), standby.get("_seq_no", -1))

    def publish(self, copy_status: CopyStatus, token: Json | None) -> Json | None:
        """Compare and swap. Returns the next token, or None if another proxy came first."""
        standing = asdict(copy_status)
        note = {key: standing.pop(key) for key in _LATER_KEYS} | {"standing": standing}
        with tolerating(409):
            written = self._put(_FOLLOWER, note, token or {"op_type": "create"})
            return {"if_seq_no": str(written["_seq_no"]), "if_primary_term": str(written["_primary_term"])}
        return None

    def raise_barrier(self) -> None:
        with tolerating(404):  # nothing is built, so the source answers anyway
            self._put(_BARRIER, {}, {})

    def stand_by(self) -> None:
        self._put(_STANDBY, {}, {})

    def _put(self, identifier: str, note: Json, condition: Json) -> Json:
        alias, document = control_alias(self._index), {"kind": "note", "mico_note": {"format": FORMAT, **note}}
        request = Request("PUT", f"/{alias}/_doc/{identifier}", document, WRITE_PARAMS | condition, _SECONDS)
        try:
            return self._cluster.send_once(request)
        except Fault as fault:
            if fault.status != 404 or not restore_alias(self._cluster, self._index, alias):
                raise
        return self._cluster.send_once(request)
