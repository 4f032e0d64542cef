"""`bench`: selective search against exhaustive search, or against the user's ordinary index."""

import contextlib
import functools
import logging
import random
import time
from collections.abc import Callable, Sequence
from typing import Any

import opensearchpy

from mico_os.client import Client
from mico_os.dsl.aggregations import AGGREGATIONS
from mico_os.engines.auth import Auth
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.engines.opensearch.faults import Fault, is_complete, translate
from mico_os.engines.opensearch.transport_options import transport_options
from mico_os.errors import EngineError, InputError, UsageError
from mico_os.evaluation.replay import TOP, Found, Measured, Request, Truth, replay, truth_of
from mico_os.evaluation.status import status
from mico_os.generations.connect import Folder, cluster_url
from mico_os.indexing.sources.user_mapping import index_path
from mico_os.model.selection import DEFAULT_COVERAGE
from mico_os.records import Json
from mico_os.search.result import Result

log = logging.getLogger(__name__)

_STATISTICS_CACHED_SECONDS = 1.05


class OrdinaryIndex:
    """A plain query through a plain opensearch-py client, as an application would send it."""

    def __init__(self, url: str, auth: Auth | None, index: str, text_fields: Sequence[str]) -> None:
        index_path(index)
        arguments, _, self._place, self._secrets, _ = transport_options(url, auth)
        self._client = opensearchpy.OpenSearch(**{key: arguments[key] for key in arguments if key != "serializer"})
        self._index, self._fields = index, list(text_fields)
        self._documents = self._send({"size": 0, "track_total_hits": True})["hits"]["total"]["value"]

    def _send(self, body: Json, **params: str) -> Json:
        try:
            response: Json = self._client.search(index=self._index, body=body, **params)
        except opensearchpy.OpenSearchException as error:
            raise translate(error, self._place, self._secrets) from None
        if not is_complete(response):
            raise EngineError(f"some shards of {self._index} did not answer")
        return response

    def _body(self, request: Request) -> Json:
        if not isinstance(request, str):
            return _first_page(request)
        if len(self._fields) == 1 and "^" not in self._fields[0]:
            return {"query": {"match": {self._fields[0]: request}}, "size": TOP}
        return {
            "query": {"multi_match": {"query": request, "fields": self._fields, "type": "most_fields"}},
            "size": TOP,
        }

    def search(self, request: Request) -> Found:
        response = self._send(self._body(request))
        return Found([hit["_id"] for hit in response["hits"]["hits"]], self._documents, response["_shards"]["total"])

    def truth(self, request: Request) -> Truth:
        def hits(body: Json) -> list[tuple[str, float | None]]:
            # With statistics over all its shards, which its everyday searches only approximate.
            found = self._send(body, search_type="dfs_query_then_fetch")["hits"]["hits"]
            return [(hit["_id"], hit["_score"]) for hit in found]

        return _truth(self._body(request), hits)

    def close(self) -> None:
        self._client.close()


def _first_page(body: Json) -> Json:
    """Overlap is of the top 10, and needs ids."""
    page = {key: value for key, value in body.items() if key not in ("from", "search_after")}
    return page | {"stored_fields": []} if page.get("stored_fields") in ("_none_", ["_none_"]) else page


def _truth(body: Json, hits: Callable[[Json], list[tuple[str, float | None]]]) -> Truth:
    bare = {key: value for key, value in body.items() if key not in (*AGGREGATIONS, "highlight")} | {"_source": False}
    return truth_of(lambda size: hits(bare | {"size": size}), min(int(body.get("size", TOP)), TOP))


def found_in(result: Result) -> Found:
    return Found([hit.id for hit in result.hits], result.cost.documents, result.cost.shards, result.cost.postings_share)


def through(client: Client, **selection: Any) -> Callable[[Request], Found]:
    def search(request: Request) -> Found:
        if isinstance(request, str):
            result = client.search(request, size=TOP, **selection)
        else:
            result = client.search(body=_first_page(request), **selection)
        return found_in(result)

    return search


def exhaustive_truth(client: Client, request: Request) -> Truth:
    text, body = (request, {}) if isinstance(request, str) else (None, _first_page(request))
    return _truth(
        body, lambda each: [(hit.id, hit.score) for hit in client.search(text, body=each, exhaustive=True).hits]
    )


def cluster_cpu_seconds(cluster: Cluster) -> float | None:
    """All that the nodes' processes have used, on whatever work."""
    time.sleep(_STATISTICS_CACHED_SECONDS)
    try:
        nodes = cluster.call("GET", "/_nodes/stats/process")["nodes"].values()
        return float(sum(node["process"]["cpu"]["total_in_millis"] for node in nodes)) / 1000
    except (Fault, KeyError):
        return None


def bench(
    name: str,
    queries: Sequence[Request],
    *,
    against: str | None,
    top: int | None,
    coverage: float | None,
    limit: int,
    rounds: int,
    warm_up: int,
    concurrency: int,
    url: str | None = None,
    data_dir: Folder | None = None,
    auth: Auth | None = None,
) -> list[Measured]:
    """Selective search comes first in the result, and what it is measured against second."""
    if not queries:
        raise InputError("there are no queries to replay")
    queries = random.Random(0).sample(list(queries), min(limit, len(queries)))
    url = cluster_url(url, None, data_dir)
    if against is not None and not url:
        raise UsageError("--against names an index on a cluster: give --url")
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(Client(name, url, data_dir=data_dir, auth=auth))
        label = f"top {top}" if top else f"coverage {coverage or DEFAULT_COVERAGE}"
        contenders = {label: through(client, top=top, coverage=coverage)}
        contenders[label](queries[0])
        truth: Callable[[Request], Truth]
        if url and against is not None:
            fields = status(name, url=url, auth=auth).text_fields
            peer = stack.enter_context(contextlib.closing(OrdinaryIndex(url, auth, against, fields)))
            contenders[f"index {against}"], truth = peer.search, peer.truth
        else:
            contenders["all shards"], truth = (
                through(client, exhaustive=True),
                functools.partial(exhaustive_truth, client),
            )
        cpu: Callable[[], float | None] = time.process_time
        if url:
            cpu = functools.partial(cluster_cpu_seconds, stack.enter_context(contextlib.closing(Cluster(url, auth))))
        else:
            log.warning("the embedded engine's times say nothing of a cluster's; its CPU is this whole process's")
        log.info("finding the exhaustive top 10 of %s queries", f"{len(queries):,}")
        truths = list(map(truth, queries))
        if not any(each.size for each in truths):
            raise InputError(f"no query has a hit in {against or name!r}, so there is nothing to compare")
        return replay(contenders, queries, truths, cpu, rounds=rounds, warm_up=warm_up, concurrency=concurrency)
