"""A pulse-shaped preamble at any delay and frequency."""

import cmath
import math

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell, pulse
from receiver.detection.kernels.algebra import PADDING, matrix
from receiver.detection.kernels.jit import kernel
from receiver.detection.kernels.lanes import add_scaled, load, store, width, zero

_PHASES = 1024  # of a symbol, at which the pulse is tabulated


class Shaper:
    """atom[r] = exp(2πiν(r - rows/2))·Σₖ preamble[k]·pulse(r - k - τ), for the delay τ and the frequency ν."""

    def __init__(self, cell: Cell, devices: Integers | slice = slice(None), beyond: int = 0) -> None:
        """Delays may lie one symbol outside the cell's window, and `beyond` more."""
        reach = pulse.reach(cell.radio.rolloff)
        self._rows, self._lead = cell.block_length, cell.max_delay + reach + 1 + beyond
        self._preambles = np.pad(
            cell.preambles[devices].astype(np.complex64), [(0, 0), (self._lead, self._lead + PADDING)]
        )
        times = np.arange(1 - reach, reach + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
        self._pulse = pulse.raised_cosine(times, cell.radio.rolloff)
        # Our matched filter is centred on the carrier, so only the sender's half of the pulse is off frequency.
        self._twist = math.pi * (cell.radio.samples_per_symbol > 1)

    def __call__(self, devices: Integers, places: Reals, derivatives: bool) -> Matrix:
        """(1, devices, rows). With `derivatives` it is (3, devices, rows): the atoms, and theirs by τ and by ν."""
        arrays = self._preambles, self._pulse, np.ascontiguousarray(devices), np.ascontiguousarray(places, float)
        return _shape(*arrays, self._rows, self._lead, self._twist, 3 if derivatives else 1)


@kernel
def _shape(
    preambles: Matrix, table: Reals, devices: Integers, places: Reals, rows: int, lead: int, twist: float, each: int
) -> Matrix:
    out, taps = np.empty((each, len(devices), rows), np.complex64), table.shape[1]
    sums, weights = matrix(2, rows, preambles), np.empty((2, taps), np.complex128)
    for i in range(len(devices)):
        whole, frequency = math.floor(places[i, 0]), places[i, 1]
        position = (places[i, 0] - whole) * _PHASES
        phase = min(int(position), _PHASES - 1)
        turn = cmath.exp(1j * twist * frequency * (1 - taps // 2 - position / _PHASES))
        onward = cmath.exp(1j * twist * frequency)
        for t in range(taps):
            rise = table[phase + 1, t] - table[phase, t]
            weights[0, t] = (table[phase, t] + (position - phase) * rise) * turn
            weights[1, t], turn = _PHASES * rise * turn, turn * onward
        for j in range(0, rows, width(sums)):
            value = slope = zero(sums)
            for t in range(taps):
                shifted = load(preambles, devices[i], lead + j - whole + taps // 2 - 1 - t)
                value, slope = add_scaled(value, weights[0, t], shifted), add_scaled(slope, weights[1, t], shifted)
            store(sums, 0, j, value)
            store(sums, 1, j, slope)
        turn, onward = cmath.exp(-1j * math.pi * frequency * rows), cmath.exp(2j * math.pi * frequency)
        for r in range(rows):
            out[0, i, r] = turned = sums[0, r] * turn
            if each == 3:
                out[1, i, r], out[2, i, r] = sums[1, r] * turn, 2j * math.pi * (r - rows / 2) * turned
            turn *= onward
    return out
