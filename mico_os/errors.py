"""The exception tree. Every message is one line that a user can act on."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple


class MicoError(Exception):
    """Base of every error that mico-os raises on purpose."""


class UsageError(MicoError, ValueError):
    """An argument is out of range, or contradicts another."""


class InputError(MicoError):
    """Documents or a log could not be read."""


class FormatError(MicoError):
    """A model or manifest is damaged, or was written by a newer release."""


class NotFoundError(MicoError):
    """Nothing is indexed under the name."""


class QueryError(MicoError):
    """The engine cannot run the query."""


class EngineError(MicoError):
    """The engine is unreachable, or refused a request."""


class ConflictError(MicoError):
    """Another process changed the same name first."""


class ShardError(EngineError):
    """Some shards did not answer. `shards` maps each one's number to the reason."""

    def __init__(self, message: str, shards: Mapping[int, str] | None = None) -> None:
        super().__init__(message)
        self.shards = dict(shards or {})


class Rejection(NamedTuple):
    id: str
    reason: str


class RejectedError(MicoError):
    """Some documents were rejected. All others were written."""

    def __init__(self, message: str, rejected: Sequence[Rejection] = ()) -> None:
        super().__init__(message)
        self.rejected = list(rejected)
