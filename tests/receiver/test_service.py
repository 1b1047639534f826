import json
import threading
import time

import numpy as np
import pytest

from emulator.scene import Scene
from receiver import Detector
from receiver.framing import Arrival, Block, Chunk, Lost
from receiver.service.backlog import Backlog
from receiver.service.log import ReportLog
from receiver.service.pipeline import Pipeline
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


def test_reports_keep_their_order_when_a_later_block_finishes_first(cell):
    blocks, detector, overtaken = (
        [Scene(cell, 3, 0).draw(n)[0] for n in range(200)],
        Detector(cell),
        threading.Event(),
    )

    def detect(block, **options):
        if np.array_equal(block, blocks[0]):
            assert overtaken.wait(60)
        if np.array_equal(block, blocks[5]):
            overtaken.set()
        return detector.detect(block, **options)

    reports, alone = run(cell, blocks, detect, 3), run(cell, blocks, detector.detect, 1)
    assert [report["block"] for report in reports] == list(range(200))
    assert [report["detections"] for report in reports] == [report["detections"] for report in alone]


def test_a_failing_worker_ends_the_run_with_its_error(cell):
    with pytest.raises(ZeroDivisionError):
        run(cell, [Scene(cell, 3, 0).draw(0)[0]] * 500, lambda *_, **__: 1 / 0, 2)


@pytest.mark.parametrize("live", [True, False])
def test_only_a_live_backlog_sheds_and_it_keeps_the_newest(live):
    backlog, old = Backlog(live), Arrival(clock=time.perf_counter() - 5)
    for number in range(10):
        backlog.put(Block("s", number, np.ones((2, 2)), old))
    backlog.close()
    pieces = [piece for _, piece in iter(backlog.take, None)]
    assert [piece.number for piece in pieces] == ([0, 9] if live else list(range(10)))
    assert (pieces[0] == Lost("s", 0, 9, "overload", old)) == live


def test_a_torn_line_does_not_spoil_the_next_report(tmp_path):
    path = tmp_path / "log.jsonl"
    path.write_text('{"block": 0}\n{"blo')
    log = ReportLog(path)
    log.write({"block": 1})
    log.write({"block": 2})
    log.close()
    assert [json.loads(line)["block"] for line in path.read_text().splitlines()[2:]] == [1, 2]
