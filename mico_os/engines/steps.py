"""Runs generators that yield what they would wait for, so that sync and async code can share them."""

from collections.abc import Awaitable, Callable, Generator, Mapping
from typing import Any, NamedTuple, TypeVar

from mico_os.errors import MicoError
from mico_os.records import Json

Task = TypeVar("Task")
T = TypeVar("T")


def drive(steps: Generator[Task, Any, T], perform: Callable[[Task], object]) -> T:
    """Each task's outcome is sent back into the generator, and our own errors are raised inside it."""
    try:
        task = next(steps)
        while True:
            try:
                outcome = perform(task)
            except MicoError as error:
                task = steps.throw(error)
            else:
                task = steps.send(outcome)
    except StopIteration as finished:
        result: T = finished.value
        return result


async def drive_async(steps: Generator[Task, Any, T], perform: Callable[[Task], Awaitable[object]]) -> T:
    try:
        task = next(steps)
        while True:
            try:
                outcome = await perform(task)
            except MicoError as error:
                task = steps.throw(error)
            else:
                task = steps.send(outcome)
    except StopIteration as finished:
        result: T = finished.value
        return result


class Request(NamedTuple):
    method: str
    path: str
    body: Json | bytes | None = None
    params: Mapping[str, str] | None = None
    timeout: float | None = None
    verbatim: bool = False  # leave each `_source` of the response unparsed


# Work that yields its requests instead of sending them, so that sync and async clients can share it.
Steps = Generator[Request, Json, T]
