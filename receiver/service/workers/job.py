"""A worker's job: one block in, its report out."""

import os
from collections.abc import Callable
from typing import NamedTuple

from threadpoolctl import threadpool_limits

from receiver.cell import Cell
from receiver.detection.decide.diagnosis import Symptom
from receiver.detection.tracked import Scrutiny, StreamState
from receiver.detector import StreamDetector, Weighed
from receiver.errors import InvalidBlockError
from receiver.framing import Block, Lost
from receiver.memory import Sightings
from receiver.service.health.clipping import clipped_antennas
from receiver.service.workers.lookout import Lookout
from receiver.service.workers.warming import warm
from receiver.wire import report

_EXAMINE_ODD_EVERY, _EXAMINE_EVERY = 7, 35  # blocks
PATIENCE_S = 10.0  # after which a worker elsewhere, in a process or a cluster, is given up


class Outcome(NamedTuple):
    report: report.Report
    state: StreamState | None = None
    symptoms: set[Symptom] | None = None  # None where the block was not examined
    detecting_s: float = 0.0  # which the pipeline fills in
    sightings: Sightings | None = None  # where the cell has a memory
    weighed: Weighed | None = None  # at a site
    far_hz: list[float] | None = None  # the offsets of devices outside the search, where they were looked for


Work = Callable[[Block, StreamState | None], Outcome]  # takes the expected state, which is None early in a stream


def cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _scrutiny(block: Block) -> Scrutiny:
    if block.number % _EXAMINE_ODD_EVERY == 0:
        return "always" if block.number % _EXAMINE_EVERY == 0 or clipped_antennas(block) else "if odd"
    return "never"


class Job:
    """Once made, its kernels are loaded, and this process's BLAS keeps to one thread."""

    def __init__(self, cell: Cell, on_compiling: Callable[[], object] = lambda: None) -> None:
        self._detector = StreamDetector(cell)
        warm(cell, on_compiling)
        self._lookout = Lookout(cell)
        threadpool_limits(1)  # workers are the parallelism, and BLAS threads would fight them for cores

    def __call__(self, block: Block, expected: StreamState | None) -> Outcome:
        cell = self._detector.cell
        expected = expected or StreamState(is_young=True)
        scrutiny: Scrutiny = "always" if expected.is_young else _scrutiny(block)
        try:
            found, state, symptoms, sightings, weighed = self._detector.track(block.samples, expected, scrutiny)
        except InvalidBlockError:
            return Outcome(report.of_lost(cell, Lost.of(block, "invalid")))
        if symptoms is not None:
            symptoms |= {Symptom("clipped", antenna) for antenna in clipped_antennas(block)}
        far_hz = self._lookout(block, found.devices) if scrutiny == "always" else None
        told = report.of_detections(cell, block, found)
        return Outcome(told, state, symptoms, sightings=sightings, weighed=weighed, far_hz=far_hz)
