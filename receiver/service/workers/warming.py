"""Loading the kernels before the first block needs them, so that no block waits while one is compiled."""

from collections.abc import Callable

import numpy as np

from receiver.cell import Cell
from receiver.detection.dictionary import is_scanned
from receiver.detection.kernels.jit import on_compile
from receiver.detection.prior import Prior
from receiver.detection.tracked import StreamState
from receiver.detector import StreamDetector
from receiver.memory import Memory

_WIDE = {"sample_rate": 2.0, "samples_per_symbol": 2, "max_frequency_offset_hz": 0.3}


def warm(cell: Cell, on_compiling: Callable[[], object]) -> None:
    """In both precisions, on a cell of the same kind that is small enough to take no time."""
    small = Cell(
        {"devices": 20, "length": 16, "cyclic": cell.cycle.cyclic},
        antennas=8,
        max_delay=min(cell.max_delay, 2),
        edge_snr_db=0,
        detector=cell.detector.model_dump(exclude={"levels", "decoys"}),
        radio={"fractional_delay": cell.radio.is_continuous} | (_WIDE if is_scanned(cell) else {}),
        packet=cell.packet and {"bytes": 1},
    )
    detector, rng = StreamDetector(small), np.random.default_rng(0)
    with on_compile(on_compiling):
        for amplitude, active in (1, 14), (1e3, 1):
            block = rng.normal(size=(small.block_rows, 2 * small.antennas)).view(complex)
            block[:16] += amplitude * small.preambles[:active].T @ rng.normal(size=(active, small.antennas))
            detector.track(block, StreamState(2.0), "always")
            if sightings := detector.track(block, StreamState(), "never").sightings:
                Memory(small).learn(sightings)
                prior = Prior(delay=np.zeros(small.devices), channel=np.ones((small.devices, small.antennas)))
                detector.track(block, StreamState(prior=prior), "never")
