"""From a guess to each device's own time and frequency: the detector, in a wider window."""

import numpy as np
from numpy.typing import NDArray

from receiver.align.capture import Capture
from receiver.cell import Cell
from receiver.cell.tables import MAX_FREQUENCY_OFFSET
from receiver.detection import Detector
from receiver.errors import InvalidBlockError

FALSE_ALARM = 1e-6

# A sighting is one device in one block. Its position is in symbols after the place that the block would have
# without drift, and its frequency is in cycles a symbol.
SIGHTING = np.dtype([("block", np.int64), ("device", np.int64), ("position", float), ("frequency", float)])
Sightings = NDArray[np.void]
NOTHING: Sightings = np.empty(0, SIGHTING)


def widened(cell: Cell) -> Cell:
    """With a symbol more at each end of its window, and half a cycle a preamble more of frequency.

    Its symbol rate is 1. The spreads are a trifle smaller, so that they stay within a cell's limits.
    """
    most = min(cell.radio.max_frequency_offset + 0.5 / cell.length, MAX_FREQUENCY_OFFSET)
    return cell.replace(
        max_delay=cell.max_delay + 2,
        noise_power=None,
        frame={"period": None},
        detector={"method": "fast-bcd", "false_alarm": FALSE_ALARM},
        radio={
            "sample_rate": cell.radio.samples_per_symbol,
            "shift_hz": 0,
            "fractional_delay": True,
            "max_frequency_offset_hz": most,
            "delay_spread_us": 1e6 * cell.radio.delay_spread * (1 - 1e-9),
            "max_doppler_hz": cell.radio.max_doppler * cell.block_length / (cell.block_length + 3),
        },
    )


class Probe:
    """Finds the devices of a block whose place is known to about a symbol."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self._step, self._detector = cell, cell.radio.samples_per_symbol, Detector(widened(cell))

    def look(self, capture: Capture, block: int, origin: float, position: float, frequency: float) -> Sightings:
        """At a block that is thought to start `position` symbols after the capture's sample `origin`."""
        step = self._step
        start = round(origin + (position - 1) * step)
        if not -2 * step <= start <= len(capture.samples) - self._cell.block_samples:
            return NOTHING
        try:
            found = self._detector.detect(capture.symbols(start, self._detector.cell.block_length, frequency))
        except InvalidBlockError:
            return NOTHING
        assert found.frequency_offsets_hz is not None
        seen = np.empty(len(found.devices), SIGHTING)
        seen["block"], seen["device"] = block, found.devices
        seen["position"] = (start - origin) / step + found.delays
        seen["frequency"] = frequency + found.frequency_offsets_hz
        return seen
