import os
import signal
import sys
import threading
import time
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from emulator.air.scene import Scene
from receiver.service.workers.job import Job
from receiver.service.workers.processes import in_processes
from tests.processes import eventually
from tests.receiver.service.test_service import run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="workers are processes only on Linux")


@pytest.fixture
def samples(cell):
    return [Scene(cell, 3, 0).draw(number)[0] for number in range(60)]


def detections(reports):
    return [(report["block"], report["detections"], report["noise_power"]) for report in reports]


def signed(job):
    """Each report names the process that made it."""

    def work(block, expected):
        outcome = job(block, expected)
        outcome.report["process"] = os.getpid()
        return outcome

    return work


def test_other_processes_give_the_same_reports_and_end_with_the_run(cell, samples):
    job = Job(cell)
    with in_processes(cell, signed(job), 2) as work:
        reports = run(cell, samples, work, 2)
    processes = {report["process"] for report in reports}
    assert len(processes - {os.getpid()}) == len(processes) == 2
    assert detections(reports) == detections(run(cell, samples, job, 1))
    assert not any(Path(f"/proc/{process}").exists() for process in processes)


def test_processes_that_die_lose_no_block(cell, samples):
    job, parent = Job(cell), os.getpid()

    def dying(block, expected):
        if block.number >= 20 and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGKILL)
        return job(block, expected)

    with capture_logs() as events, in_processes(cell, dying, 2) as work:
        reports = run(cell, samples, work, 2)
    assert detections(reports) == detections(run(cell, samples, job, 1))
    assert sum("process has died" in event["event"] for event in events) == 2


def test_a_frozen_process_is_given_up_and_a_slow_one_is_not(cell, samples, monkeypatch):
    monkeypatch.setattr("receiver.service.workers.processes.PATIENCE_S", 1.0)
    job, parent = Job(cell), os.getpid()

    def ailing(block, expected):
        if block.number == 20 and os.getpid() != parent:
            os.kill(os.getpid(), signal.SIGSTOP)
        until = time.monotonic() + 2 * (block.number == 21)
        while time.monotonic() < until:
            pass
        return job(block, expected)

    with capture_logs() as events, in_processes(cell, ailing, 2) as work:
        reports = run(cell, samples, work, 2)
    assert detections(reports) == detections(run(cell, samples, job, 1))
    assert {event["block"] for event in events if "worker's process" in event["event"]} == {20}


def test_a_failure_in_a_process_reaches_the_caller_as_itself(cell, samples):
    def failing(block, expected):
        raise LookupError(threading.Lock())  # which no pipe could carry

    with in_processes(cell, failing, 2) as work, pytest.raises(LookupError):
        run(cell, samples, work, 2)


def test_workers_hold_no_log_and_do_not_outlive_a_killed_receiver(start_receiver):
    receiver = start_receiver("--workers", 2, "--log", "log.jsonl").process
    children = Path(f"/proc/{receiver.pid}/task/{receiver.pid}/children").read_text().split()
    own = Path(f"/proc/{receiver.pid}/cmdline").read_bytes()
    workers = [path for child in children if ((path := Path("/proc", child)) / "cmdline").read_bytes() == own]
    assert len(workers) == 2
    eventually(lambda: all(len(list((worker / "fd").iterdir())) == 4 for worker in workers))
    receiver.kill()

    def has_ended(worker):
        try:
            return "zombie" in (worker / "status").read_text()
        except OSError:
            return True

    assert eventually(lambda: all(map(has_ended, workers)))
