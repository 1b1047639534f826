"""The receiver's pipeline: fed from memory, and as real processes."""

import itertools
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from emulator.air.scene import Scene
from emulator.live.run import Plan, endpoint, run
from emulator.live.summary import Scoreboard
from emulator.stream.emit import chunks
from receiver.detector import Detector
from receiver.framing import Chunk
from receiver.log.writer import ReportLog
from receiver.service.pipeline import Output, Pipeline
from receiver.service.workers.job import Job, Outcome, Work
from receiver.service.workers.processes import in_processes
from receiver.sources import Source
from receiver.wire import iq, report
from receiver.wire.envelope import pack
from receiver.wire.sockets import Publisher

_TRIAL_S = 3.0
_BISECTIONS = 5
_MOST_BLOCKS = 1000
_MAX_WAIT_S = 0.15  # short, so that a trial cannot end well on a growing backlog


class _Messages(Source):
    """`iq` messages that wait in memory, so that no emulator takes a core."""

    live = False

    def __init__(self, scene: Scene, messages: list[list[bytes]]) -> None:
        self._decoded = map(
            iq.decode, messages, *map(itertools.repeat, (scene.cell.antennas, scene.cell.fingerprint))
        )

    def read(self) -> Chunk:
        return next(self._decoded)


def from_memory(scene: Scene, block_ms: float, workers: int, run_s: float = 1, port: int = 0) -> dict[str, float]:
    """Blocks a second with one worker, with two and with `workers`, and the milliseconds around detection."""
    cell, blocks = scene.cell, min(max(round(1000 * run_s / block_ms), 40), _MOST_BLOCKS)
    fingerprint = cell.fingerprint
    messages = [iq.encode(chunk, fingerprint) for chunk in chunks(scene, "bench", blocks)]
    job, found = Job(cell), Detector(cell).detect(scene.draw(0)[0])
    with (
        tempfile.TemporaryDirectory(prefix="covsim-") as folder,
        closing(ReportLog(Path(folder, "log.jsonl"))) as log,
        Publisher(endpoint(port)) as publisher,
    ):
        outputs: list[Output] = [log.write, lambda due: publisher.send(pack(report.TOPIC, due))]

        def rate(job: Work, workers: int) -> float:
            with in_processes(cell, job, workers) as work:
                started = time.perf_counter()
                Pipeline(cell, _Messages(scene, messages), work, outputs).run(workers, threading.Event())
                return blocks / (time.perf_counter() - started)

        counts = sorted({1, 2, workers})
        runs = [[rate(job, count) for count in counts] for _ in range(5)]
        rates = dict(zip(counts, np.median(runs, axis=0).tolist(), strict=True))
        idle = rate(lambda block, _: Outcome(report.of_detections(cell, block, found)), 1)
    return {
        "one_worker_per_s": rates[1],
        "two_workers_per_s": rates[2],
        "served_per_s": rates[workers],
        "overhead_ms": 1000 / idle,
    }


def with_processes(
    scene: Scene, plan: Plan, guess_per_s: float, stop: threading.Event, say: Callable[[str], None]
) -> dict[str, Any]:
    """The latency at a light load, and by bisection the highest block rate at which nothing is shed."""

    def trial(rate: float) -> dict[str, Any] | None:
        blocks, board = max(round(rate * _TRIAL_S), 20), Scoreboard(len(scene.held))
        wait = ["--max-wait", max(_MAX_WAIT_S, 3 / guess_per_s)]
        tried = Plan(
            plan.cell,
            blocks,
            [*plan.emitter_options, "--rate", rate],
            [*plan.receiver_options, *wait],
            False,
            ports=plan.ports,
        )
        emitter = run(tried, board, stop, lambda _: None, lambda *_: None)
        on_time = emitter.events["finished"]["seconds"] < 1.03 * blocks / rate + 0.02
        say(
            f"  {rate:.4g} blocks a second: {board.lost_blocks} lost" + ("" if on_time else "; the emulator lagged")
        )
        return board.as_object() if on_time and not board.lost_blocks else None

    light = min(guess_per_s / 4, 100.0)
    calm = trial(light)
    held, failed = light if calm else 0.0, 1.3 * guess_per_s
    for _ in range(_BISECTIONS):
        middle = (held + failed) / 2
        held, failed = (middle, failed) if trial(middle) else (held, middle)
    return {"light_rate_per_s": light, "latency_ms": calm and calm["latency_ms"], "highest_rate_per_s": held}
