"""Spreads work that releases the interpreter's lock, such as numpy's and an engine's, over threads."""

import collections
import contextlib
import itertools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from mico_os.running.limits import cores

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def in_threads(work: Callable[[_Task], _Result], tasks: Iterable[_Task], most: int | None = None) -> Iterator[_Result]:
    """As `map`, with at most so many tasks in hand, by default one for each core. A lone task starts no thread."""
    most, tasks = most or cores(), iter(tasks)
    first = list(itertools.islice(tasks, 2))
    if most == 1 or len(first) < 2:
        yield from map(work, itertools.chain(first, tasks))
        return
    with ThreadPoolExecutor(most) as pool:
        running: collections.deque[Future[_Result]] = collections.deque(pool.submit(work, task) for task in first)
        del first
        running.extend(pool.submit(work, task) for task in itertools.islice(tasks, most - 2))
        while running:
            running[0].result()
            running.extend(pool.submit(work, task) for task in itertools.islice(tasks, 1))
            yield running.popleft().result()


def in_turns(readers: Sequence[Generator[_Result, None, None]]) -> Generator[_Result, None, None]:
    """An item of each reader in turn, while a thread for each fetches its next. No item may be None."""
    with contextlib.ExitStack() as stack:
        for reader in readers:
            stack.callback(reader.close)
        pool = stack.enter_context(ThreadPoolExecutor(len(readers)))
        fetching = collections.deque((pool.submit(next, reader, None), reader) for reader in readers)
        while fetching:
            future, reader = fetching.popleft()
            if (item := future.result()) is not None:
                fetching.append((pool.submit(next, reader, None), reader))
                yield item
