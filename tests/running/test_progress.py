import logging
import sys
from types import SimpleNamespace

import pytest

from mico_os.running import progress
from mico_os_cli.printing.terminal import show_progress


@pytest.fixture
def run_stage(monkeypatch):
    """Runs a stage as the command shows it, on a clock that each step moves on."""
    logger, clock = logging.getLogger("mico_os"), SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(logger, "handlers", [])
    level = logger.level

    def run(steps, seconds, midway=lambda: None):
        show_progress()
        for step in progress.Progress("counting", steps, "documents").over(range(steps)):
            clock.now += seconds
            if step == steps // 2:
                midway()

    yield run
    logger.setLevel(level)
    progress.log.setLevel(logging.NOTSET)


def test_a_log_gets_a_line_now_and_then(run_stage, capsys):
    run_stage(1000, 0.03125)
    assert capsys.readouterr().err.splitlines() == [
        "counting: 32% of 1,000 documents, about 21 s left",
        "counting: 64% of 1,000 documents, about 11 s left",
        "counting: 96% of 1,000 documents, about 1 s left",
    ]


def test_a_terminal_gets_one_line_that_makes_way_and_is_erased(run_stage, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    run_stage(4, 1500, lambda: logging.getLogger("mico_os").warning("look"))
    assert capsys.readouterr().err.split("\r\x1b[K") == [
        "counting: 25% of 4 documents, about 1 h 15 min left",
        "counting: 50% of 4 documents, about 50 min left",
        "warning: look\ncounting: 75% of 4 documents, about 25 min left",
        "",
    ]


def test_a_short_stage_says_nothing(run_stage, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run_stage(50, 0.01)
    assert capsys.readouterr().err == ""
