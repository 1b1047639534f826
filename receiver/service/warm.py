"""Getting a detector ready before the first block is due."""

import numpy as np
import structlog
from threadpoolctl import threadpool_limits

from receiver.cell import Cell
from receiver.detection import Detector
from receiver.detection.kernels.jit import on_compile

events = structlog.get_logger()


def warm_detector(cell: Cell) -> Detector:
    """A detector whose kernels are loaded in both precisions, in a process whose BLAS keeps to one thread."""
    detector = Detector(cell)
    noise = np.random.default_rng(0).normal(size=(cell.block_length, cell.antennas)) + 0j
    strong = noise.copy()
    strong[: cell.length] += 1e3 * cell.preambles[0, :, None]
    with on_compile(lambda: events.info("compiling the detector for this machine; this happens once")):
        detector.detect(noise, noise_power=1e3)
        detector.detect(strong, noise_power=1.0)
    threadpool_limits(1)  # workers are the parallelism, and BLAS threads would fight them for cores
    return detector
