"""A worker's job: one block in, its report out."""

import itertools
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from receiver.cell import Cell
from receiver.detection.decide.diagnosis import Symptom
from receiver.detection.kernels.jit import on_compile
from receiver.detection.tracked import Levels, Scrutiny, TrackedDetector
from receiver.errors import InvalidBlockError
from receiver.framing import Block, Lost
from receiver.service.clipping import clipped_antennas
from receiver.wire import report

_EXAMINE_ODD_EVERY, _EXAMINE_EVERY = 7, 35  # blocks


class Outcome(NamedTuple):
    report: report.Report
    levels: Levels | None = None
    symptoms: set[Symptom] | None = None  # None where the block was not examined


Work = Callable[[Block, Levels | None], Outcome]  # takes the expected levels, which are None early in a stream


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
        self._detector = TrackedDetector(cell)
        with on_compile(on_compiling):
            self._warm()
        threadpool_limits(1)  # workers are the parallelism, and BLAS threads would fight them for cores

    def __call__(self, block: Block, expected: Levels | None) -> Outcome:
        cell = self._detector.cell
        scrutiny: Scrutiny = "always" if expected is None else _scrutiny(block)
        try:
            found, levels, symptoms = self._detector.track(block.samples, expected or Levels(), scrutiny)
        except InvalidBlockError:
            return Outcome(report.of_lost(cell, Lost.of(block, "invalid")))
        if symptoms is not None:
            symptoms |= {Symptom("clipped", antenna) for antenna in clipped_antennas(block)}
        return Outcome(report.of_detections(cell, block, found), levels, symptoms)

    def _warm(self) -> None:
        """Every path in both precisions, on a cell small enough to take no time."""
        cell = self._detector.cell
        small = Cell(
            {"devices": 80, "length": 12, "cyclic": cell.cycle.cyclic},
            antennas=8,
            max_delay=min(cell.max_delay, 2),
            edge_snr_db=0,
            noise_power=cell.noise_power and 1.0,
            detector=cell.detector.model_dump(exclude={"levels", "decoys"}),
            radio={"fractional_delay": cell.radio.is_off_grid},
        )
        detector, rng = TrackedDetector(small), np.random.default_rng(0)
        for active, amplitude in itertools.product((1, 40), (0, 1, 1e3)):
            block = rng.normal(size=(small.block_length, 8)) + 0j
            block[:12] += amplitude * small.preambles[:active].T @ rng.normal(size=(active, 8))
            detector.track(block, Levels(1.0), "always")
            detector.track(block, Levels(), "never")
