"""From a guess to each device's own time and frequency: the detector, in a wider window."""

from collections.abc import Collection
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from receiver.align.capture import Capture
from receiver.cell import Cell
from receiver.cell.tables import MAX_FREQUENCY_OFFSET
from receiver.detection.dictionary import is_scanned
from receiver.detector import Detector
from receiver.errors import InvalidBlockError, UserError

FALSE_ALARM = 1e-6
_WIDER = 1.2  # times a wide cell's offsets are probed, so that a radio that is off tune shows

# A sighting is one device in one block. Its position is in symbols after the place that the block would have
# without drift, and its frequency is in cycles a symbol.
SIGHTING = np.dtype([("block", np.int64), ("device", np.int64), ("position", float), ("frequency", float)])
Sightings = NDArray[np.void]
NOTHING: Sightings = np.empty(0, SIGHTING)


def widened(cell: Cell, spare: int = 1) -> Cell:
    """With `spare` symbols more at each end of its window, and half a cycle a preamble more of frequency.

    A cell that is at a limit of size does without the first, or without both. Its symbol rate is 1. The spreads are
    a trifle smaller, so that they stay within a cell's limits.
    """
    radio = cell.radio
    own = cell.replace(
        noise_power=None,
        offsets_hz=None,
        frame={"period": None, "follow": False},
        detector={"method": "fast-bcd", "false_alarm": FALSE_ALARM},
        radio={
            "sample_rate": radio.samples_per_symbol,
            "shift_hz": 0,
            "max_frequency_offset_hz": radio.max_frequency_offset * (1 - 1e-9),
            "delay_spread_us": 1e6 * radio.delay_spread * (1 - 1e-9),
            "max_doppler_hz": radio.max_doppler * cell.block_length / (cell.block_length + 3),
        },
    )
    most = min(radio.max_frequency_offset + 0.5 / cell.length, MAX_FREQUENCY_OFFSET)
    if is_scanned(cell):
        most = min(radio.max_frequency_offset * _WIDER, radio.widest_offset)
    for max_delay in cell.max_delay + 2 * spare, cell.max_delay:
        with suppress(UserError):
            return own.replace(
                max_delay=max_delay, radio={"fractional_delay": True, "max_frequency_offset_hz": most}
            )
    return own


class Probe:
    """Finds the devices of a block whose place is known to about a symbol."""

    def __init__(self, cell: Cell, spare: int = 1) -> None:
        self._cell, self._step, self._detector = (
            cell,
            cell.radio.samples_per_symbol,
            Detector(widened(cell, spare).preamble_part()),
        )

    def look(
        self,
        capture: Capture,
        block: int,
        origin: float,
        position: float,
        frequency: float,
        ignored: Collection[int],
    ) -> Sightings:
        """At a block that is thought to start `position` symbols after the capture's sample `origin`."""
        step = self._step
        start = round(origin + (position - (self._detector.cell.max_delay - self._cell.max_delay) / 2) * step)
        if not -2 * step <= start <= len(capture.samples) - self._cell.block_samples:
            return NOTHING
        probed = self._detector.cell
        try:
            rows = capture.symbols(start, probed.block_length, frequency, probed.radio.max_frequency_offset)
            found = self._detector.detect(rows)
        except InvalidBlockError:
            return NOTHING
        seen = np.empty(len(found.devices), SIGHTING)
        seen["block"], seen["device"] = block, found.devices
        seen["position"] = (start - origin) / step + found.delays
        seen["frequency"] = frequency + (0 if found.frequency_offsets_hz is None else found.frequency_offsets_hz)
        return seen[~np.isin(found.devices, list(ignored))] if ignored else seen
