"""`bench`: selective search against exhaustive search, or against the user's ordinary index."""

import contextlib
import functools
import logging
import random
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from mico_os.client import Client
from mico_os.engines.auth import Auth
from mico_os.engines.opensearch.cluster import Cluster
from mico_os.errors import InputError, UsageError
from mico_os.evaluation.replay.cluster_cpu import ClusterCpu
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex
from mico_os.evaluation.replay.truth import TOP, Found, Request, Truth, asks_for_counts, find_truth, first_page
from mico_os.evaluation.replay.turns import Measured, Ratio, cpu_saving, summarised, take_turns, timeout_of_round
from mico_os.evaluation.status import status
from mico_os.generations.connect import Folder, cluster_url
from mico_os.model.selection import DEFAULT_COVERAGE
from mico_os.records import Json
from mico_os.search.query import DEFAULT_TOTAL_LIMIT
from mico_os.search.result import Result

log = logging.getLogger(__name__)

_WRONG_TOLERANCE = 0.01  # of searches. A write between the truth and the replay can change a count


class Bench(NamedTuple):
    selective: Measured
    baseline: Measured
    saving: Ratio | None  # of engine CPU. None where it cannot be told

    @property
    def has_wrong_counts(self) -> bool:
        """Whether selective search gets totals or facets wrong more often than the baseline."""
        ours, theirs = ([each.right_totals or 0, each.right_facets or 0] for each in (self.selective, self.baseline))
        return any(own < other - _WRONG_TOLERANCE for own, other in zip(ours, theirs, strict=True))

    @property
    def verdict(self) -> str:
        if self.has_wrong_counts:
            return "wrong counts"
        if self.saving is None or self.saving.low <= 1 <= self.saving.high:
            return "unclear"
        return "gain" if self.saving.low > 1 else "loss"


def found_in(result: Result) -> Found:
    return Found.of(result.raw, result.cost.documents, result.cost.shards, result.cost.postings_share)


def _search(client: Client, text: str | None, body: Json, **selection: Any) -> Result:
    """Totals and facets are whole where the body asks for any, and go as far as an ordinary index's."""
    if asks_for_counts(body):
        body, selection = {"track_total_hits": DEFAULT_TOTAL_LIMIT} | body, selection | {"exact_totals": True}
    return client.search(text, body=body, **selection)


def _text_and_body(request: Request) -> tuple[str | None, Json]:
    return (request, {"size": TOP}) if isinstance(request, str) else (None, first_page(request))


def through(client: Client, **selection: Any) -> Callable[..., Found]:
    """As `OrdinaryIndex.search`."""

    def search(request: Request, **keys: str) -> Found:
        text, body = _text_and_body(request)
        return found_in(_search(client, text, body | keys, **selection))

    return search


def exhaustive_truth(client: Client, request: Request) -> Truth:
    text, body = _text_and_body(request)
    return find_truth(body, lambda each: _search(client, text, each, exhaustive=True).raw)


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
) -> Bench:
    if not queries:
        raise InputError("there are no queries to replay")
    queries = random.Random(0).sample(list(queries), min(limit, len(queries)))
    url = cluster_url(url, None, data_dir)
    if against is not None and not url:
        raise UsageError("--against names an index on a cluster: give --url")
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(Client(name, url, data_dir=data_dir, auth=auth))
        cluster = stack.enter_context(contextlib.closing(Cluster(url, auth))) if url else None
        selective = through(client, top=top, coverage=coverage)
        selective(queries[0])
        find: Callable[[Request], Truth] = functools.partial(exhaustive_truth, client)
        peer_name, peer = "all shards", through(client, exhaustive=True)
        if cluster is None:
            log.warning("the embedded engine's times say nothing of a cluster's; its CPU is this whole process's")
        elif against is not None:
            ordinary = OrdinaryIndex(cluster, against, status(name, url=url, auth=auth).text_fields)
            peer_name, peer, find = f"index {against}", ordinary.search, ordinary.truth
        log.info("finding the exhaustive top 10 of %s queries", f"{len(queries):,}")
        truths = list(map(find, queries))
        if not any(each.size or (each.total or {}).get("value") for each in truths):
            raise InputError(f"no query has a hit in {against or name!r}, so there is nothing to compare")
        own_name = f"top {top}" if top else f"coverage {coverage or DEFAULT_COVERAGE}"
        added = [{"timeout": timeout_of_round(number)} if cluster else {} for number in range(warm_up + rounds)]
        batches = [[(query, keys) for query in queries] for keys in added]
        cpu = ClusterCpu(cluster) if cluster else time.process_time
        contenders: dict[str, Callable[[tuple[Request, Json]], Found]] = {
            own_name: lambda each: selective(each[0], **each[1]),
            peer_name: lambda each: peer(each[0], **each[1]),
        }
        ours, theirs = take_turns(contenders, batches, cpu, warm_up=warm_up, concurrency=concurrency).values()
    return Bench(
        summarised(own_name, ours, truths * rounds),
        summarised(peer_name, theirs, truths * rounds),
        cpu_saving(ours, theirs),
    )
