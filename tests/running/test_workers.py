import operator
import os
import signal
import subprocess
import sys

import psutil
import pytest

from mico_os import MicoError
from mico_os.running.processes import in_processes
from mico_os.running.threads import in_threads
from tests.support.serving import wait_for

# It has a thread, and no `if __name__` guard.
PROGRAM = """
import itertools, threading, time
from mico_os.running.processes import in_processes
threading.Thread(target=time.sleep, args=[600], daemon=True).start()
try:
    for number, _ in enumerate(in_processes(time.sleep, itertools.repeat(0.01), 2)):
        if number == 0:
            print("working", flush=True)
except KeyboardInterrupt:
    print("interrupted")
"""


def test_results_keep_their_order_and_come_from_all_workers():
    tasks = [bytes([number]) * 200_000 for number in range(7)]  # each is more than a pipe holds
    assert list(in_processes(bytes.upper, tasks, 2)) == list(in_threads(bytes.upper, tasks, 3)) == tasks
    assert len(set(in_processes(operator.call, [os.getpid] * 4, 2)) - {os.getpid()}) == 2


@pytest.mark.parametrize(
    ("work", "error", "message"), [(int, ValueError, "'x'"), (sys.exit, MicoError, "a worker process ended early")]
)
def test_a_failure_is_raised_and_ends_all_workers(work, error, message):
    before = psutil.Process().children()
    with pytest.raises(error, match=message):
        list(in_processes(work, ["1", "x", "3", "4"], 2))
    assert set(psutil.Process().children()) <= set(before)


@pytest.mark.parametrize("executable", ["/no/such/python", "false"])
def test_where_no_worker_starts_this_process_does_the_work(monkeypatch, caplog, executable):
    monkeypatch.setattr(sys, "executable", executable)
    assert list(in_processes(operator.call, [os.getpid] * 3, 2)) == [os.getpid()] * 3
    assert "could not be started" in caplog.text


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_worker_outlives_its_parent(tmp_path, ending):
    def is_gone(worker):
        try:
            return worker.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    # A test run in the background inherits that it ignores Ctrl-C.
    prelude = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    (tmp_path / "program.py").write_text(prelude + PROGRAM)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, tmp_path / "program.py"], start_new_session=True, **pipes) as parent:
        assert parent.stdout.readline() == "working\n"
        workers = psutil.Process(parent.pid).children()
        os.killpg(parent.pid, ending)  # as a terminal sends it
        assert parent.communicate() == ("interrupted\n" * (ending == signal.SIGINT), "")
    assert len(workers) == 2
    wait_for(lambda: all(map(is_gone, workers)))
