"""The one document that says which generations of a name exist, and which is live."""

import re
import secrets
import time
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from typing import Any, Literal, NamedTuple

from mico_os.errors import FormatError, UsageError
from mico_os.records import Json, without

FORMAT = 3
MAX_NAME_LENGTH = 230
# Index names hold only the start of a long name, so that many fit in a request line. The id keeps them apart.
_NAME_IN_INDEX = 32

Purpose = Literal["index", "retrain", "sync"]


def is_name(name: object) -> bool:
    return isinstance(name, str) and bool(re.fullmatch(r"[a-z0-9][a-z0-9._-]*", name)) and len(name) <= MAX_NAME_LENGTH


def check_name(name: str) -> str:
    if not is_name(name):
        raise UsageError(
            f"{str(name)[:80]!r} cannot be a name: use up to {MAX_NAME_LENGTH} lower-case letters, digits, "
            "dots, dashes and underscores, starting with a letter or digit"
        )
    return name


def damaged_manifest(name: str) -> FormatError:
    return FormatError(
        f"the manifest of {name!r} is damaged: restore it, or delete the index mico-{name}.control and the shards' "
        f"indices (on the embedded engine, the folder {name}) and index again"
    )


def check_format(stored: Any, newest: int, what: str) -> None:
    version = stored.get("format") if isinstance(stored, dict) else None
    if not isinstance(version, int):
        raise FormatError(f"{what} is damaged: it has no format version")
    if version > newest:
        raise FormatError(f"{what} has format {version}, and this release reads up to {newest}: upgrade mico-os")


def index_prefix(name: str) -> str:
    return f"mico-{name[:_NAME_IN_INDEX]}"


class Mark(NamedTuple):
    """How far the journal had got at some moment."""

    position: int = 0
    earlier: int | None = None  # in the journal of formats 1 and 2, if that could still grow


@dataclass(frozen=True)
class Generation:
    """A set of indices, and the model and statistics that go with them."""

    id: str
    prefix: str  # of its indices' names. It ends with the id of the generation that created them
    shards: int
    purpose: Purpose
    created: float
    mark: int | None  # as `since`, in the journal of formats 1 and 2. None where that has nothing for it
    start: int | None = None  # the journal's position when its build began. None if that was in format 1 or 2
    since: int = 0  # the position after which writes may be missing from it
    stored: bool = False  # its indices and bundle are complete
    fingerprint: str = ""  # of its bundle
    parts: int = 0  # the pieces in which the bundle is stored

    def __post_init__(self) -> None:
        # These end up in paths that get deleted: no wildcard or `..` may come in through a damaged manifest.
        if not (
            re.fullmatch(r"[0-9a-f]{12}", self.id)
            and re.fullmatch(r"mico-[a-z0-9._-]+\.[0-9a-f]{12}", self.prefix)
            and re.fullmatch(r"[0-9a-f]*", self.fingerprint)
            and self.shards > 0
        ):
            raise ValueError("not a generation")

    @classmethod
    def new(cls, name: str, shards: int, purpose: Purpose, mark: Mark) -> "Generation":
        identifier = secrets.token_hex(6)
        prefix = f"{index_prefix(name)}.{identifier}"
        return cls(identifier, prefix, shards, purpose, time.time(), mark.earlier, mark.position, mark.position)

    @classmethod
    def from_json(cls, stored: Json) -> "Generation":
        return cls(**without(stored, "joining"))  # of formats 1 and 2

    def renewed(self, mark: Mark) -> "Generation":
        """The generation that is to take over these indices, with new statistics."""
        position = mark.position
        return Generation(secrets.token_hex(6), self.prefix, self.shards, "sync", time.time(), None, position, position)

    @property
    def creator(self) -> str:
        """The id of the generation that created its indices."""
        return self.prefix.rpartition(".")[2]

    @property
    def created_at(self) -> str:
        return datetime.fromtimestamp(self.created, UTC).isoformat(timespec="seconds")

    def as_previous(self, position: int) -> "Generation":
        """This generation as it is kept for a rollback, having been replaced at the journal's `position`."""
        return replace(self, mark=None, since=position)

    def index(self, shard: int) -> str:
        return f"{self.prefix}.{shard}"

    @property
    def indices(self) -> list[str]:
        return [self.index(shard) for shard in range(self.shards)]


def shard_of(index: str) -> int:
    return int(index.rpartition(".")[2])


@dataclass(frozen=True)
class Manifest:
    live: Generation | None = None
    previous: Generation | None = None
    building: tuple[Generation, ...] = ()
    discarded: tuple[Generation, ...] = ()
    # Set by a builder that is about to switch generations. Until it is cleared, writers begin no batch.
    handover: str | None = None
    format: int = FORMAT

    @property
    def kept(self) -> list[Generation]:
        return [each for each in (self.live, self.previous, *self.building) if each]

    def is_live(self, generation: Generation) -> bool:
        return self.live is not None and self.live.id == generation.id

    def without_handover(self, handover: str | None) -> "Manifest":
        """Ends that handover: writers go on, and its builder can no longer switch."""
        return replace(self, handover=None) if self.handover == handover else self

    def keeps(self, generation: Generation) -> bool:
        return any(each.id == generation.id for each in self.kept)

    def needs_indices_of(self, generation: Generation) -> bool:
        """Whether a kept generation uses its indices. Once false it stays so: only live indices can be taken over."""
        return any(each.prefix == generation.prefix for each in self.kept)

    def with_updated(self, generation: Generation) -> "Manifest":
        """With `generation` in the place of its earlier state, unless that is live."""

        def updated(each: Generation) -> Generation:
            return generation if each.id == generation.id else each

        return replace(
            self, previous=self.previous and updated(self.previous), building=tuple(map(updated, self.building))
        )

    def with_discarded(self, *generations: Generation | None) -> "Manifest":
        gone = {each.id: each for each in (*self.discarded, *generations) if each}
        return replace(
            self,
            live=None if self.live and self.live.id in gone else self.live,
            previous=None if self.previous and self.previous.id in gone else self.previous,
            building=tuple(each for each in self.building if each.id not in gone),
            discarded=tuple(gone.values()),
        )

    def to_json(self) -> Json:
        return asdict(self) | {"format": FORMAT}

    @classmethod
    def from_json(cls, stored: Any, name: str) -> "Manifest":
        check_format(stored, FORMAT, f"the manifest of {name!r}")
        try:
            live, previous = (stored[key] and Generation.from_json(stored[key]) for key in ("live", "previous"))
            building, discarded = (tuple(map(Generation.from_json, stored[key])) for key in ("building", "discarded"))
        except (AttributeError, KeyError, TypeError, ValueError):
            raise damaged_manifest(name) from None
        return cls(live, previous, building, discarded, stored.get("handover"), stored["format"])
