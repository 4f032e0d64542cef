"""The one place where opensearch-py's errors become ours, and what is worth another try."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import opensearchpy
import tenacity

from mico_os.errors import EngineError
from mico_os.records import Json

BUSY_STATUSES = (429, 502, 503, 504)
_LONGEST_REASON = 400


class Fault(EngineError):
    """A request that failed. `status` is 0 where no answer came. `passing` means that a retry may succeed."""

    def __init__(self, message: str, status: int = 0, kind: str = "", passing: bool = False) -> None:
        super().__init__(message)
        self.error: Any = None  # as the engine wrote it
        self.status = status
        self.kind = kind
        self.passing = passing


class Blocked(Fault):
    """An index takes no writes, as when the disk is nearly full."""


def reason_of(error: Any) -> str:
    """The engine's explanation and its deepest cause, on one line."""
    if not isinstance(error, dict):
        return " ".join(str(error).split())[:_LONGEST_REASON]
    if error.get("failed_shards"):
        return reason_of(error["failed_shards"][0].get("reason"))
    cause = error
    while isinstance(cause.get("caused_by"), dict):
        cause = cause["caused_by"]
    reasons = dict.fromkeys(str(each.get("reason") or each.get("type")) for each in (error, cause))
    return reason_of(": ".join(reasons))


def kinds_in(error: Any) -> set[str]:
    """The types of an engine's error and of all its causes."""
    if isinstance(error, list):
        return set[str]().union(*map(kinds_in, error))
    if not isinstance(error, dict):
        return set()
    return kinds_in(list(error.values())) | ({str(error["type"])} if "type" in error else set())


def translate(error: Exception, place: str, secrets: Sequence[str]) -> Fault:
    def hidden(text: str) -> str:
        for secret in secrets:
            text = text.replace(secret, "***")
        return text

    if isinstance(error, opensearchpy.ConnectionTimeout):
        return Fault(f"{place} did not answer in time", kind="timeout")
    if isinstance(error, opensearchpy.ConnectionError):
        cause = reason_of(error.error).rpartition(">: ")[2]
        if isinstance(error, opensearchpy.SSLError) or "SSL" in cause:
            hint = "; name its authority with --ca-file" if "CERTIFICATE_VERIFY_FAILED" in cause else ""
            return Fault(f"no TLS connection to {place}: {hidden(cause)}{hint}", kind="tls", passing="EOF" in cause)
        return Fault(f"cannot reach {place}: {hidden(cause)}", kind="connection", passing=True)
    if not isinstance(error, opensearchpy.TransportError) or not isinstance(error.status_code, int):
        return Fault(f"{place} does not answer as OpenSearch or Elasticsearch does")
    status = error.status_code
    if status == 401:
        return Fault(f"{place} wants valid credentials (HTTP 401): see --username, --api-key, --aws-region", status)
    detail = error.info.get("error", error.error) if isinstance(error.info, dict) else error.error
    kind = str(detail.get("type")) if isinstance(detail, dict) else ""
    fault = refusal(f"{place} answered HTTP {status}: {hidden(reason_of(detail))}", status, kind)
    fault.error = detail
    return fault


def refusal(message: str, status: int, kind: str) -> Fault:
    """The fault for an error response. A full disk also answers 429, but a retry does not help there."""
    if kind == "cluster_block_exception" and status in (403, 429):
        return Blocked(message, status, kind)
    return Fault(message, status, kind, passing=status in BUSY_STATUSES)


def is_complete(response: Json, shards: int | None = None) -> bool:
    """Whether all shards answered. Partial results come with HTTP 200, and not always with a failure listed."""
    counted = response["_shards"]
    expected = counted["total"] if shards is None else shards
    return counted["successful"] >= expected and not response.get("timed_out")


def backing_off(attempts: int, longest_pause: float, *, timeouts: bool = False) -> Json:
    """Tenacity's arguments for passing faults: exponential back-off with full jitter."""
    return {
        "retry": tenacity.retry_if_exception(
            lambda error: isinstance(error, Fault) and (error.passing or (timeouts and error.kind == "timeout"))
        ),
        "stop": tenacity.stop_after_attempt(attempts) | tenacity.stop_after_delay(300),
        "wait": tenacity.wait_random_exponential(multiplier=0.05, max=longest_pause),
        "reraise": True,
    }


# Retry policies: brief for a search, whose caller is waiting, and long enough for a write to outlast an election.
HURRIED = backing_off(4, 0.5)
PATIENT = backing_off(16, 8, timeouts=True)


@contextlib.contextmanager
def tolerating(*kinds: str | int) -> Iterator[None]:
    """Pass over faults of these kinds or statuses."""
    try:
        yield
    except Fault as fault:
        if fault.kind not in kinds and fault.status not in kinds:
            raise
