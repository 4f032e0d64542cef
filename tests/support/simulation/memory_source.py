"""A cluster in memory with one source index and the proxies' notes. It answers the requests that a follower sends."""

import collections
import copy
import itertools
from typing import NamedTuple

import orjson

from mico_os.engines.opensearch.faults import Fault

NAME, SHARDS = "simulated", 2


class Stored(NamedTuple):
    seq_no: int
    source: bytes


class SourceShard:
    def __init__(self):
        self.held, self.searchable, self.max_seq_no, self.refreshes, self.history = {}, {}, -1, 0, "first"


class MemoryCluster:
    place, signs_in = "memory", False

    def __init__(self, scheduler):
        self._scheduler, self._numbers = scheduler, itertools.count()
        self.shards = [SourceShard() for _ in range(SHARDS)]
        self.uuid, self.fields = "first", {"text": {"type": "text"}}
        self.window = scheduler.rng.choice([3, 10_000])
        self.shows_statistics = scheduler.rng.random() < 0.8
        self.notes, self.barrier_times, self.searches = {}, {-1: 0}, 0
        self._timeline = [(0, {})]  # since when searches have found which documents

    def write(self, key, source):
        """None deletes."""
        shard = self.shards[sum(key.encode()) % SHARDS]
        shard.max_seq_no += 1
        shard.held.pop(key, None)
        shard.held |= {key: Stored(shard.max_seq_no, source)} if source else {}

    def refresh(self):
        for shard in self.shards:
            shard.refreshes += shard.searchable != shard.held
            shard.searchable = dict(shard.held)
        found = {key: each.source for shard in self.shards for key, each in shard.searchable.items()}
        self._timeline.append((self._scheduler.now, found))
        return found

    def snapshot(self):
        return copy.deepcopy(self.shards)

    def restore(self, snapshot):
        self.shards = copy.deepcopy(snapshot)
        for shard in self.shards:
            shard.history = f"restore {next(self._numbers)}"
        self.refresh()

    def raise_barrier(self):
        self.refresh()
        self.barrier_times[self._put_note("note-barrier", {}, {})["_seq_no"]] = self._scheduler.now

    def versions_since(self, moment, key):
        first = max(at for at, (time, _) in enumerate(self._timeline) if time <= moment)
        return [found.get(key) for _, found in self._timeline[first:]]

    def call(self, method, path, body=None, params=None):
        (response,) = self._scheduler.request(lambda: self._answer(method, path, body, params or {}))
        if isinstance(response, int):
            raise Fault("refused", response)
        return response

    def send(self, request, hurry=False):
        return self.call(*request[:4])

    send_once = send

    def _answer(self, method, path, body, params):
        endpoint = path.removeprefix(f"/{NAME}")
        if method == "PUT":
            return self._put_note(path.rpartition("/")[2], body, params)
        if path.endswith("/_mget"):
            return {"docs": [self.notes.get(key, {"found": False}) for key in body["ids"]]}
        if not endpoint:
            index = {"uuid": self.uuid, "number_of_shards": SHARDS, "max_result_window": self.window}
            settings = {"index": index | {"history": {"uuid": self.shards[0].history}}}
            if "filter_path" in params:
                return {NAME: {"settings": {"index": {"history": settings["index"]["history"]}}}}
            return {NAME: {"settings": settings, "mappings": {"properties": dict(self.fields)}}}
        if endpoint == "/_count":
            return {"count": sum(len(shard.searchable) for shard in self.shards)}
        if endpoint == "/_stats/refresh" and self.shows_statistics:
            return {"indices": {NAME: {"shards": {str(n): [_statistics(each)] for n, each in enumerate(self.shards)}}}}
        if endpoint == "/_search":
            return self._search(self.shards, body)
        if endpoint == "/_msearch":
            lines = list(map(orjson.loads, body.splitlines()))
            shards = [self.shards[int(each["preference"].removeprefix("_shards:")[0])] for each in lines[::2]]
            return {"responses": [self._search([own], each) for own, each in zip(shards, lines[1::2], strict=True)]}
        return 403

    def _put_note(self, key, document, params):
        seq_no = self.notes.get(key, {}).get("_seq_no")
        if ("op_type" in params and seq_no is not None) or params.get("if_seq_no", str(seq_no)) != str(seq_no):
            return 409
        self.notes[key] = {"found": True, "_source": document, "_seq_no": next(self._numbers), "_primary_term": 1}
        return self.notes[key]

    def _search(self, shards, body):
        assert body["size"] <= self.window
        self.searches += 1
        query = body.get("query", {"ids": {"values": []}})
        found = sorted((each.seq_no, key, each.source) for shard in shards for key, each in shard.searchable.items())
        if "ids" in query:
            found = [each for each in found if each[1] in query["ids"]["values"]]
        else:
            found = [
                each for each in found if query["range"]["_seq_no"]["gte"] <= each[0] < query["range"]["_seq_no"]["lt"]
            ]
        hits = [{"_id": key, "_seq_no": n, "sort": [n], "_source": source} for n, key, source in found[: body["size"]]]
        return {
            "_shards": {"total": len(shards), "successful": len(shards)},
            "hits": {"total": {"value": len(found)}, "hits": hits},
            "aggregations": _aggregations(body.get("aggs", {}), [each[0] for each in found]),
        }


def _statistics(shard):
    return {
        "seq_no": {"max_seq_no": shard.max_seq_no},
        "refresh": {"external_total": shard.refreshes},
        "routing": {"primary": True},
        "commit": {"user_data": {"history_uuid": shard.history}},
    }


def _aggregations(asked, numbers):
    answers = {}
    for name, each in asked.items():
        if "stats" in each:
            answers[name] = {"count": len(numbers), "sum": sum(numbers), "max": max(numbers, default=None)}
        else:
            buckets = collections.defaultdict(list)
            for number in numbers:
                buckets[number - number % each["histogram"]["interval"]].append(number)
            answers[name] = {
                "buckets": [{"key": key, **_aggregations(each["aggs"], own)} for key, own in buckets.items()]
            }
    return answers
