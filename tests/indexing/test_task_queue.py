"""When a proxy's builds and syncs run, on a clock and with processes that the test controls."""

import logging
from types import SimpleNamespace

import pytest

from mico_os.indexing.following import log_filter, task_queue
from mico_os.indexing.following.task_queue import TaskQueue, Tasks
from mico_os.running import repeats


class Machine:
    def __init__(self):
        self.now, self.started, self.queue = 0, [], TaskQueue(self._start)

    def monotonic(self):
        return self.now

    def _start(self, target, index, *_):
        process = SimpleNamespace(index=index, exitcode=None)
        process.is_alive = lambda: process.exitcode is None
        self.started.append(process)
        return process

    def rests(self, kind, exit_codes, seconds=1, urgent=True):
        """The seconds before each task of one index that keeps asking."""
        tasks, rests = Tasks(self.queue, "shop"), []
        for code in exit_codes:
            began = self.now
            while tasks.request(kind, print, urgent=urgent) or not tasks.running:
                self.now += 1
            rests.append(self.now - began)
            self.now += seconds
            self.started[-1].exitcode = code
        return rests


@pytest.fixture
def machine(monkeypatch):
    monkeypatch.setattr(task_queue, "time", own := Machine())
    monkeypatch.setattr(repeats, "time", own)
    return own


def test_indices_take_turns_in_the_order_of_their_asking(machine):
    tasks = {name: Tasks(machine.queue, name) for name in "abc"}
    for order in ("abc", "acb", "cab", "abc"):
        for name in order:
            tasks[name].request("build", print, urgent=True)
        assert sum(each.is_alive() for each in machine.started) == 1
        machine.started[-1].exitcode = 0
    assert [each.index for each in machine.started] == ["a", "b", "c", "a"]


def test_an_index_that_stops_asking_holds_up_no_other(machine):
    for name in "ab":
        Tasks(machine.queue, name).request("build", print)
    machine.started[0].exitcode = 0
    assert machine.rests("build", [0]) == [3]


def test_rests_grow_with_failures_and_with_builds_in_a_row(machine):
    assert machine.rests("build", [1] * 11) == [0, 4, 8, 16, 32, 64, 128, 256, 512, 600, 600]
    assert machine.rests("build", [0] * 5) == [0, 0, 4, 8, 16]
    assert machine.rests("build", [1] * 4, seconds=3600) == [0, 3600, 7200, 10_800]
    assert machine.rests("sync", [0] * 4, seconds=5, urgent=False) == [0, 50, 50, 50]


def test_lines_name_their_index_and_a_warning_repeats_ever_more_seldom(machine):
    own = log_filter.IndexLogFilter()

    def shown(index, level=logging.WARNING):
        own.of_thread.index = index
        record = logging.makeLogRecord({"levelno": level, "msg": "%s MB are free", "args": (machine.now,)})
        return own.filter(record) and record.getMessage()

    assert [shown("shop"), shown("shop"), shown("blog")] == ["shop: 0 MB are free", False, "blog: 0 MB are free"]
    assert shown("shop", logging.INFO)
    minutes = []
    for minute in range(200):
        machine.now = 60 * minute
        minutes += [minute] * bool(shown("shop"))
    assert minutes == [10, 30, 70, 150]
