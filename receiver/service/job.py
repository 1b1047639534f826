"""A worker's job: one block in, its report out."""

import itertools
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from receiver.cell import Cell
from receiver.detection.detector import TrackingDetector
from receiver.detection.kernels.jit import on_compile
from receiver.errors import InvalidBlockError
from receiver.framing import Block, Lost
from receiver.wire import report


class Outcome(NamedTuple):
    report: report.Report
    noise_power: float | None = None  # what the block says of it, where it is tracked


Work = Callable[[Block, float | None], Outcome]  # takes the expected noise power


def cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Job:
    """Once made, its kernels are loaded, and this process's BLAS keeps to one thread."""

    def __init__(self, cell: Cell, on_compiling: Callable[[], object] = lambda: None) -> None:
        self._detector = TrackingDetector(cell)
        with on_compile(on_compiling):
            self._warm()
        threadpool_limits(1)  # workers are the parallelism, and BLAS threads would fight them for cores

    def __call__(self, block: Block, expected_noise: float | None) -> Outcome:
        cell = self._detector.cell
        try:
            found, noise_power = self._detector.follow(block.samples, expected_noise)
        except InvalidBlockError:
            return Outcome(report.of_lost(cell, Lost.of(block, "invalid")))
        return Outcome(report.of_detections(cell, block, found), noise_power)

    def _warm(self) -> None:
        """Every path in both precisions, on a cell small enough to take no time."""
        cell = self._detector.cell
        small = Cell(
            {"devices": 80, "length": 12},
            antennas=8,
            max_delay=min(cell.max_delay, 2),
            edge_snr_db=0,
            noise_power=cell.noise_power and 1.0,
            detector=cell.detector.model_dump(exclude={"levels"}),
        )
        detector, rng = TrackingDetector(small), np.random.default_rng(0)
        for active, amplitude in itertools.product((1, 6), (0, 1, 1e3)):
            block = rng.normal(size=(small.block_length, 8)) + 0j
            block[:12] += amplitude * small.preambles[:active].T @ rng.normal(size=(active, 8))
            detector.follow(block, 1.0)
            detector.follow(block, None)
