"""Loading the kernels before the first block needs them, so that no block waits while one is compiled."""

import atexit
import os
import subprocess
import sys
import threading
from collections.abc import Callable

import numpy as np

from receiver.cell import Cell
from receiver.detection.kernels.jit import IS_CACHED, on_compile
from receiver.detection.tracked import StreamState, TrackedDetector


class _NotCachedError(Exception):
    pass


def warm(cell: Cell, on_compiling: Callable[[], object]) -> None:
    """The descent that only a crowded block needs takes longest to compile, so another process does that."""
    with on_compile(on_compiling):
        _detect_some(cell, active=1)
    thread = threading.get_ident()

    def refuse() -> None:
        if IS_CACHED and threading.get_ident() == thread:
            raise _NotCachedError

    try:
        with on_compile(refuse):
            _detect_some(cell, active=70)
    except _NotCachedError:
        quiet = subprocess.DEVNULL
        child = subprocess.Popen([sys.executable, "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet)
        atexit.register(child.terminate)


def _detect_some(cell: Cell, active: int) -> None:
    """In both precisions, on a cell of the same kind that is small enough to take no time."""
    small = Cell(
        {"devices": 80, "length": 16, "cyclic": cell.cycle.cyclic},
        antennas=64 if active > 1 else 8,
        max_delay=min(cell.max_delay, 2),
        edge_snr_db=0,
        detector=cell.detector.model_dump(exclude={"levels", "decoys"}),
        radio={"fractional_delay": cell.radio.is_continuous},
    )
    detector, rng = TrackedDetector(small), np.random.default_rng(0)
    for amplitude in 1, 1e3:
        block = rng.normal(size=(small.block_length, 2 * small.antennas)).view(complex)
        block[:16] += amplitude * small.preambles[:active].T @ rng.normal(size=(active, small.antennas))
        detector.track(block, StreamState(2.0), "always")
        detector.track(block, StreamState(), "never")


if __name__ == "__main__":
    if hasattr(os, "nice"):
        os.nice(19)
    _detect_some(Cell({"devices": 1, "length": 1}, antennas=1, max_delay=2, edge_snr_db=0), active=70)
