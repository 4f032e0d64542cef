"""Search traffic in the background of a test."""

import contextlib
import itertools
import threading
from concurrent.futures import ThreadPoolExecutor

from tests.support.shop import QUERIES

_MOST_SEARCHES = 20_000


@contextlib.contextmanager
def searching(client, search=None, threads=2):
    """Yields the growing list of results. An error in any search is raised on leaving."""
    results, stop = [], threading.Event()
    search = search or client.search

    def loop():
        for query in itertools.islice(itertools.cycle(QUERIES), _MOST_SEARCHES):
            results.append(search(query))
            if stop.wait(0.01):
                return

    with ThreadPoolExecutor(threads) as pool:
        running = [pool.submit(loop) for _ in range(threads)]
        try:
            yield results
        finally:
            stop.set()
        for each in running:
            each.result()
