import itertools
import sys
import threading
import time

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher
from structlog.testing import capture_logs

from emulator.air.propagation import Propagation
from emulator.air.scene import Scene
from receiver import Cell
from receiver.detection.tracked import StreamState
from receiver.framing import Arrival, Block, Chunk, Lost
from receiver.service.health.watch import Watch
from receiver.service.intake.backlog import Backlog
from receiver.service.pipeline import Pipeline
from receiver.service.workers.job import Job, Outcome
from receiver.sources import Source


class ListSource(Source):
    live = False

    def __init__(self, blocks):
        last = len(blocks) - 1
        self.chunks = (Chunk("s", n * len(block), block, n == last) for n, block in enumerate(blocks))

    def read(self):
        return next(self.chunks)


def run(cell, blocks, detect, workers):
    reports = []
    Pipeline(cell, ListSource(blocks), detect, [reports.append]).run(workers, threading.Event())
    return reports


@pytest.mark.parametrize("noise_power", [4.074, None])
def test_any_number_of_workers_gives_the_same_reports_in_order(cell, noise_power):
    blocks, overtaken = [Scene(cell, 3, 0).draw(n)[0] for n in range(200)], threading.Event()
    cell = cell.replace(noise_power=noise_power)
    job = Job(cell)

    def work(block, expected_noise):
        if block.number == 40:
            assert overtaken.wait(60)
        if block.number == 45:
            overtaken.set()
        return job(block, expected_noise)

    reports, alone = run(cell, blocks, work, 20), run(cell, blocks, job, 1)
    assert [report["block"] for report in reports] == list(range(200))
    for key in ("detections", "noise_power"):
        assert [report[key] for report in reports] == [report[key] for report in alone]


def test_the_noise_is_followed_from_the_first_block_through_changes_of_gain(paper_cell):
    """The first drop makes a full block as loud as the noise was. 10,800 trials: about 6 misses are expected."""
    scene, gains = Scene(paper_cell, 90, 0), np.repeat([1, 1 / 23, 1e4], 40)
    blocks, truths = zip(*map(scene.draw, range(120)), strict=True)
    cell = paper_cell.replace(noise_power=None)
    reports = run(cell, list(blocks * gains[:, None, None] ** 0.5), Job(cell), 2)
    error = np.abs(np.log([report["noise_power"] for report in reports] / (4.074 * gains)))
    assert error.max() < 0.3
    assert error[20:40].max() < 0.08  # many blocks know it better than one
    found = [{(d["device"], d["delay"]) for d in report["detections"]} for report in reports]
    assert sum(len(set(zip(t.devices, t.delays, strict=True)) - f) for t, f in zip(truths, found, strict=True)) < 20


@pytest.mark.parametrize("method", ["fast-bcd", "bayes"])
@pytest.mark.parametrize("radio", [{}, {"fractional_delay": True, "remove_dc": True}])
def test_a_warm_job_compiles_nothing_more(cell_file, method, radio):
    (cell_file.parent / "levels.txt").write_text("6\n" * 30)
    cell_file.write_text(cell_file.read_text().replace("# levels", "levels"))
    cell = Cell.load(cell_file).replace(noise_power=None, detector={"method": method}, radio=radio)
    jobs = {antennas: Job(cell.replace(antennas=antennas)) for antennas in (1, 16, 48)}
    modules = [module for name, module in sys.modules.items() if name.startswith("receiver.detection")]
    kernels = [value for module in modules for value in vars(module).values() if isinstance(value, Dispatcher)]
    before = [len(kernel.signatures) for kernel in kernels]
    for (antennas, job), active, shadowing_db in itertools.product(jobs.items(), (0, 1, 20), (0, 20)):
        block = Scene(
            cell.replace(antennas=antennas), active, 0, False, Propagation(shadowing_db=shadowing_db)
        ).draw(0)[0]
        for expected in None, StreamState(0.25):
            job(Block("s", 0, block.astype(np.complex64), Arrival()), expected)
    assert [kernel for kernel, count in zip(kernels, before, strict=True) if len(kernel.signatures) != count] == []
    assert sum(before) > 5


def test_a_failing_worker_ends_the_run_with_its_error(cell):
    cell = cell.replace(noise_power=None)
    job = Job(cell)
    with pytest.raises(ZeroDivisionError):
        run(
            cell,
            [Scene(cell, 3, 0).draw(0)[0]] * 500,
            lambda block, _: job(block, StreamState(1 / (block.number - 3) ** 2)),
            2,
        )


@pytest.mark.parametrize("live", [True, False])
def test_only_a_live_backlog_sheds_and_it_keeps_the_newest(live):
    backlog, old = Backlog(live), Arrival(clock=time.perf_counter() - 5)
    for number in range(10):
        backlog.put(Block("s", number, np.ones((2, 2)), old))
    backlog.close()
    pieces = [piece for _, piece in iter(backlog.take, None)]
    assert [piece.number for piece in pieces] == ([0, 9] if live else list(range(10)))
    assert (pieces[0] == Lost("s", 0, 9, "overload", old)) == live


def test_a_lost_block_at_its_head_does_not_lift_the_backlogs_cap():
    backlog, large = Backlog(True, max_wait_s=600), np.broadcast_to(1j, (2**20, 4))  # it counts as 64 MiB
    backlog.put(Lost("s", 0, 1, "incomplete", Arrival()))
    for number in range(1, 20):
        backlog.put(Block("s", number, large, Arrival()))
        assert len(backlog) <= 5
    backlog.close()
    assert sum(getattr(piece, "count", 1) for _, piece in iter(backlog.take, None)) == 20


@pytest.mark.parametrize("live", [True, False])
def test_past_the_drains_deadline_live_blocks_are_reported_lost_and_a_files_are_left(live):
    backlog = Backlog(live)
    for number in range(10):
        backlog.put(Block("s", number, np.ones((2, 2)), Arrival()))
    backlog.hurry(0)
    backlog.close()
    assert [(lost.number, lost.count, lost.status) for _, lost in iter(backlog.take, None)] == [
        (0, 10, "overload")
    ] * live


def test_the_backlogs_size_is_capped_behind_a_lost_block_too():
    backlog, samples = Backlog(live=True, max_wait_s=1000), np.broadcast_to(0j, (2**20, 4))  # as if of 64 MiB
    backlog.put(Lost("s", 0, 1, "incomplete", Arrival()))
    for number in range(1, 12):
        backlog.put(Block("s", number, samples, Arrival()))
        assert len(backlog) == (number + 1 if number < 5 else (number - 1) % 4 + 1)


def test_each_stream_is_judged_on_whether_anything_is_found(cell):
    watch = Watch(cell)
    with capture_logs() as events:
        for stream, detections in ("busy", [{"delay": 0}]), ("misread", []):
            for _ in range(600):
                watch.add(Outcome({"stream": stream, "status": "ok", "count": 1, "detections": detections}))
    assert [event["detections"] for event in events] == [0]
