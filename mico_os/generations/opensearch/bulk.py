"""The bulk loop. Every action has an external version, so it lands once however often it is sent."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

import orjson
import tenacity

from mico_os.engines.opensearch.cluster import PATIENT_SECONDS, Cluster
from mico_os.engines.opensearch.faults import PATIENT, Fault, reason_of, refusal
from mico_os.engines.steps import Request
from mico_os.errors import Rejection, ShardError
from mico_os.generations.manifest import Generation
from mico_os.generations.opensearch.aliases import WRITE_PARAMS, restore_alias, write_alias
from mico_os.generations.opensearch.disk_space import DiskBudget
from mico_os.generations.opensearch.throttle import MAX_IN_FLIGHT, Throttle
from mico_os.generations.protocol import Applied, Change, ShardDocuments

REQUEST_BYTES = 2 << 20
_ACTION_BYTES = 100
_FALSE_CONDITION = b'"if_seq_no":0,"if_primary_term":9223372036854775807'  # a condition that no document meets

Lines = Callable[[Change], bytes]


class BulkWriter:
    def __init__(self, cluster: Cluster, generation: Generation, refresh: bool) -> None:
        self._cluster, self._generation = cluster, generation
        self._aliases = [write_alias(generation, shard).encode() for shard in range(generation.shards)]
        self._params = WRITE_PARAMS | {"filter_path": "items.*.status,items.*.error"}
        if refresh:
            self._params["refresh"] = "true"
        self._request_bytes = REQUEST_BYTES
        self._had_conflict = False
        self._restored_aliases: set[int] = set()
        self._throttle = Throttle(cluster)

    def write(self, changes: Iterable[Change]) -> Applied:
        rejected = [each for batch in self._batches(changes) for each in self._send_until_done(batch, self._lines)]
        return Applied(rejected, self._had_conflict)

    def dry_run(self, changes: Iterable[Change]) -> list[Rejection]:
        """Have documents parsed, which maps their new fields, under a condition that keeps them from being stored."""
        lines = functools.partial(self._lines, condition=_FALSE_CONDITION)
        return [each for batch in self._batches(changes) for each in self._send_until_done(batch, lines)]

    def load(self, documents: ShardDocuments, on_large_shard: Callable[[int], object]) -> list[Rejection]:
        """For a build. It slows down when the cluster rejects work, and raises DiskFull before it fills a disk.

        Several shards load at once, but each gets one request at a time. So it keeps its documents' order, and fills
        one segment where several requests would each fill their own. `on_large_shard` is called for each that
        took several, once it is loaded.
        """
        rejected: list[Rejection] = []

        def batches_of(shard: int) -> Iterator[list[Change]]:
            requests = 0
            for batch in self._batches(documents(shard)):
                requests += 1
                yield batch
            if requests > 1:
                on_large_shard(shard)

        unbegun = map(batches_of, range(self._generation.shards))
        begun: deque[Iterator[list[Change]]] = deque()
        flying: dict[Future[list[Rejection]], Iterator[list[Change]]] = {}
        disk = DiskBudget(self._cluster, f"{self._generation.prefix}.*")
        with ThreadPoolExecutor(MAX_IN_FLIGHT) as pool:
            while True:
                if len(flying) < self._throttle.in_flight and (
                    own := begun.popleft() if begun else next(unbegun, None)
                ):
                    if batch := next(own, None):
                        self._throttle.wait()
                        disk.spend(sum(len(change.source or b"") for change in batch))
                        flying[pool.submit(self._send_until_done, batch, self._lines)] = own
                elif flying:
                    oldest = next(iter(flying))
                    rejected += oldest.result()
                    begun.append(flying.pop(oldest))
                else:
                    return rejected

    def _batches(self, changes: Iterable[Change]) -> Iterator[list[Change]]:
        batch: list[Change] = []
        size = 0
        for change in changes:
            batch.append(change)
            size += len(change.source or b"") + _ACTION_BYTES
            if size >= self._request_bytes:
                yield batch
                batch, size = [], 0
        if batch:
            yield batch

    def _lines(self, change: Change, condition: bytes = b"") -> bytes:
        shard, identifier, source, version, routing = change
        condition = condition or b'"version":%d,"version_type":"external"' % version
        if routing is not None:
            condition += b',"routing":%b' % orjson.dumps(routing)
        target = self._aliases[shard], orjson.dumps(identifier), condition
        if source is None:
            return b'{"delete":{"_index":"%b","_id":%b,%b}}\n' % target
        return b'{"index":{"_index":"%b","_id":%b,%b}}\n%b\n' % (*target, source)

    def _guards(self, batch: Sequence[Change]) -> list[bytes]:
        """No-op updates for shards that get only deletes. Else `require_alias` would let those create the index."""
        if alone := {each.shard for each in batch if each.source is None}:
            alone -= {each.shard for each in batch if each.source is not None}
        return [
            b'{"update":{"_index":"%b","_id":"-",%b}}\n{"doc":{}}\n' % (self._aliases[n], _FALSE_CONDITION)
            for n in alone
        ]

    def _send_until_done(self, batch: list[Change], lines: Lines) -> list[Rejection]:
        rejected: list[Rejection] = []
        try:
            while batch:
                # The count of retries starts anew whenever some documents get through.
                for attempt in tenacity.Retrying(**PATIENT):
                    with attempt:
                        batch = self._send(batch, lines, rejected)
                if batch:
                    tenacity.nap.sleep(PATIENT["wait"](attempt.retry_state))
        except Fault as fault:
            if fault.status != 413:
                raise
            if len(batch) == 1:
                return [*rejected, Rejection(batch[0].id, "it is larger than the cluster accepts in a request")]
            half = len(batch) // 2
            rejected += self._send_until_done(batch[:half], lines) + self._send_until_done(batch[half:], lines)
        return rejected

    def _send(self, batch: Sequence[Change], lines: Lines, rejected: list[Rejection]) -> list[Change]:
        """One request. Returns the changes to send again, and raises if that is all of them."""
        actions, place = [*map(lines, batch), *self._guards(batch)], self._cluster.place
        body = b"".join(actions)
        try:
            items = self._cluster.send_once(Request("POST", "/_bulk", body, self._params, PATIENT_SECONDS)).get("items")
        except Fault as fault:
            if fault.passing or fault.kind == "timeout":
                self._throttle.note(was_rejected=True)
            if fault.status == 413 and len(batch) > 1:
                self._request_bytes = min(self._request_bytes, max(len(body) // 2, 16_384))
            raise
        if items is None or len(items) != len(actions):
            raise Fault(f"{place} did not account for every document of a bulk request", passing=True)
        again, reason, mended = [], "", set(self._restored_aliases)
        for change, item in zip(batch, items, strict=False):
            (outcome,) = item.values()
            if "error" not in outcome:
                continue
            status, reason, kind = outcome["status"], reason_of(outcome["error"]), outcome["error"].get("type")
            refused = refusal(f"{place} refused a write to shard {change.shard}: {reason}", status, kind)
            if status == 409:  # this very change, a later one, or a fence against this one is already there
                self._had_conflict = True
            elif (
                refused.passing
                or status >= 500
                or (
                    kind == "index_not_found_exception"
                    and change.shard not in mended
                    and self._restore_alias(change.shard)
                )
            ):
                again.append(change)
            elif kind in ("index_not_found_exception", "index_closed_exception"):
                raise ShardError(str(refused), {change.shard: reason})
            elif status == 400:
                rejected.append(Rejection(change.id, reason))
            else:
                raise refused
        self._throttle.note(was_rejected=bool(again))
        if len(again) == len(batch):
            raise Fault(f"{place} keeps refusing writes: {reason}", passing=True)
        return again

    def _restore_alias(self, shard: int) -> bool:
        generation = self._generation
        if shard not in self._restored_aliases and restore_alias(
            self._cluster, generation.index(shard), write_alias(generation, shard)
        ):
            self._restored_aliases.add(shard)
        return shard in self._restored_aliases
