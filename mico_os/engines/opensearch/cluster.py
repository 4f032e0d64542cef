"""Sends requests to a cluster, and tries again when that may help."""

import copy
import os
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import opensearchpy
import orjson
import tenacity
from opensearchpy.connection_pool import EmptyConnectionPool

from mico_os.engines.auth import Auth
from mico_os.engines.opensearch.faults import HURRIED, PATIENT, Fault, is_complete, translate
from mico_os.engines.opensearch.transport_options import transport_options
from mico_os.engines.steps import Request, Steps, T, drive
from mico_os.engines.verbatim import read_response
from mico_os.errors import UsageError
from mico_os.records import Json

PATIENT_SECONDS = 120
BRIEF_SECONDS = 10  # for a request that does little work, so that a node which hangs is soon passed over
_HURRIED_SECONDS = 5
_AS_OPENSEARCH_PY_WOULD = opensearchpy.JSONSerializer().default  # for decimals, numpy's types and the like
_NDJSON = {"content-type": "application/x-ndjson"}


def encode(body: Any) -> bytes:
    try:
        return orjson.dumps(body, _AS_OPENSEARCH_PY_WOULD, orjson.OPT_NON_STR_KEYS)
    except TypeError as error:
        raise UsageError(f"the request cannot be written as JSON: {error}") from None


class _VerbatimReader:
    def loads(self, text: str, mimetype: str | None = None) -> Any:
        try:
            return read_response(text)
        except ValueError as error:
            raise Fault(f"the cluster gave a document that is not plain JSON: {error}") from None


class Cluster:
    """Safe across threads, and after a fork."""

    accepts: ClassVar[type[Any]] = opensearchpy.OpenSearch

    def __init__(self, url: str | None, auth: Auth | None = None, engine: Any = None) -> None:
        self._process = os.getpid()
        self._answered = False
        self._owned = engine is None
        self._primaries = {"preference": "_primary"}
        if url is not None:
            self._options = transport_options(url, auth)
            self._transport = opensearchpy.Transport(**self._options.arguments)
            self.place, self._secrets = self._options.place, self._options.secrets
        elif isinstance(engine, self.accepts):
            self._transport, self.place, self._secrets = engine.transport, "the cluster", []
        else:
            raise UsageError("engine must be an opensearchpy.OpenSearch object; AsyncClient takes AsyncOpenSearch too")

    @property
    def signs_in(self) -> bool:
        """Whether it sends credentials. The application's own object may."""
        return not self._owned or self._options.signs_in

    def _own_transport(self) -> Any:
        if self._process != os.getpid():
            # The parent's sockets must not be shared. The application's own object is left as it is.
            transport = copy.copy(self._transport)
            transport.connection_pool = EmptyConnectionPool()
            transport.set_connections(transport.hosts)
            self._transport, self._process, self._owned = transport, os.getpid(), True
        return self._transport

    @staticmethod
    def _start(transport: Any, request: Request) -> Any:
        if request.verbatim:
            transport = copy.copy(transport)  # it shares the connections
            transport.deserializer = _VerbatimReader()
        body = request.body
        return transport.perform_request(
            request.method,
            request.path,
            dict(request.params) if request.params else None,
            encode(body) if isinstance(body, dict) else body,
            request.timeout,
            headers=_NDJSON if isinstance(body, bytes) else None,
        )

    def _accept(self, response: Any) -> Json:
        if not isinstance(response, dict):
            raise translate(TypeError(), self.place, ())
        self._answered = True
        return response

    def _fault(self, error: Exception) -> Fault:
        fault = translate(error, self.place, self._secrets)
        self._answered |= fault.status > 0
        return fault

    def send_once(self, request: Request) -> Json:
        try:
            return self._accept(self._start(self._own_transport(), request))
        except opensearchpy.OpenSearchException as error:
            raise self._fault(error) from None

    def _may_be_a_hung_node(self, fault: Fault) -> bool:
        """After a timeout the next node gets one try. No more, since a slow query would be slow on each."""
        return fault.kind == "timeout" and len(self._transport.hosts) > 1

    def persist(self, attempt: Callable[[], T], hurry: bool = False) -> T:
        """Retries transient faults. A cluster that has never answered gets few retries: its address may be wrong."""
        try:
            return attempt()
        except Fault as fault:
            policy = HURRIED if hurry or not self._answered else PATIENT
            if not (
                fault.passing or self._may_be_a_hung_node(fault) or (fault.kind == "timeout" and policy is PATIENT)
            ):
                raise
        result: T = tenacity.Retrying(**policy)(attempt)
        return result

    def _timed(self, request: Request, hurry: bool) -> Request:
        seconds = _HURRIED_SECONDS if hurry else request.timeout or (PATIENT_SECONDS if self._answered else None)
        return request._replace(timeout=seconds)

    def send(self, request: Request, hurry: bool = False) -> Json:
        """Send a request that is safe to repeat."""
        return self.persist(lambda: self.send_once(self._timed(request, hurry)), hurry)

    def call(self, method: str, path: str, body: Json | None = None, params: Mapping[str, str] | None = None) -> Json:
        return self.send(Request(method, path, body, params))

    def on_primaries(self, request: Request, send: Callable[[Request], Json] | None = None) -> Json:
        """A read that no lagging replica answers. Engines that lack the preference have no segment replication."""
        send, params = send or self.send, {**(request.params or {}), **self._primaries}
        if self._primaries and (shards := (request.params or {}).get("preference", "")).startswith("_shards:"):
            params["preference"] = f"{shards}|_primary"
        try:
            return send(request._replace(params=params))
        except Fault as fault:
            if "[_primary]" not in str(fault):
                raise
        self._primaries = {}
        return send(request)

    def search_all_shards(
        self, indices: str, body: Json, shards: int | None = None, hurry: bool = False, verbatim: bool = False
    ) -> Json:
        """A search of the primaries. Raises Fault unless every one of them answers."""
        request = Request("POST", f"/{indices}/_search", body, verbatim=verbatim)

        def attempt() -> Json:
            response = self.on_primaries(self._timed(request, hurry), self.send_once)
            if not is_complete(response, shards):
                # With fewer indices than expected, one is closed or gone, and a retry will not help.
                passing = not is_complete(response)
                raise Fault(f"some of {indices} on {self.place} are closed, missing or failing", passing=passing)
            return response

        return self.persist(attempt, hurry)

    def run(self, steps: Steps[T]) -> T:
        return drive(steps, lambda request: self.persist(lambda: self.send_once(request), hurry=True))

    def close(self) -> None:
        if self._owned and self._process == os.getpid():
            self._transport.close()
