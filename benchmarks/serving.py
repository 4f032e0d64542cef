"""What the client itself costs: its work for a query, its start-up and its memory."""

import json
import subprocess
import sys
import time
from collections.abc import Sequence
from statistics import median
from unittest import mock

from opensearchpy import Urllib3HttpConnection

from benchmarks.building import PEAK_MB
from mico_os import Client
from mico_os.evaluation.replay.ordinary_index import OrdinaryIndex
from mico_os.records import Json

_BACKEND = f"""
import json, sys, time
from mico_os import Client
queries = json.load(sys.stdin)
with Client(sys.argv[1], sys.argv[2]) as client:
    client.search(queries[0])
    print(time.time())
    for query in queries:
        client.search(query)
print({PEAK_MB})
"""


def own_work(name: str, url: str, one_shard: OrdinaryIndex, queries: Sequence[str]) -> Json:
    """All of `Client.search(top=4)` but the HTTP exchange: in a new client, then with the words in its caches."""
    real, exchanges = Urllib3HttpConnection.perform_request, [0.0]

    def timed(*arguments: object, **options: object) -> object:
        started = time.perf_counter()
        response = real(*arguments, **options)
        exchanges[0] += time.perf_counter() - started
        return response

    def medians(client: Client, texts: Sequence[str]) -> tuple[float, float]:
        ours, plain = [], []
        for query in texts:
            exchanges[0], started = 0.0, time.perf_counter()
            client.search(query, top=4)
            between = time.perf_counter()
            ours.append(between - started - exchanges[0])
            one_shard.search(query)
            plain.append(time.perf_counter() - between)
        return median(ours) * 1000, median(plain) * 1000

    with Client(name, url) as client, mock.patch.object(Urllib3HttpConnection, "perform_request", timed):
        client.refresh()
        figures = *medians(client, queries), *medians(client, queries[-1000:])
    names = ("own_work_ms", "plain_one_shard_ms", "repeated_own_work_ms", "repeated_plain_one_shard_ms")
    return dict(zip(names, figures, strict=True))


def backend(name: str, url: str, queries: Sequence[str]) -> Json:
    started = time.time()
    command = [sys.executable, "-c", _BACKEND, name, url]
    done = subprocess.run(command, input=json.dumps(queries), stdout=subprocess.PIPE, text=True, check=True)
    first, peak = map(float, done.stdout.split())
    return {"first_result_seconds": first - started, "serving_peak_mb": peak}
