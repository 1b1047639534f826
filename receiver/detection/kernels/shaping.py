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
    """atom(t) = exp(2πiν(t - T/2))·Σₖ preamble[k]·pulse(t - k - τ) in a block of T symbols, at the place (τ, ν)."""

    def __init__(self, cell: Cell, devices: Integers | slice = slice(None), beyond: int = 0) -> None:
        """Delays may lie one symbol outside the cell's window, and `beyond` more."""
        reach = pulse.reach(cell.radio.rolloff)
        self._symbols, self._lead = cell.block_length, cell.max_delay + reach + 2 + beyond
        self._preambles = np.pad(
            cell.preambles[devices].astype(np.complex64), [(0, 0), (self._lead, self._lead + PADDING)]
        )
        times = np.arange(1 - reach, reach + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
        self._fine = fine = cell.radio.rows_per_symbol
        # With several rows a symbol, the block holds the sender's pulse as it came. With one it has passed our
        # matched filter too, which is centred on the carrier, so only the sender's half of it is off frequency.
        shape = pulse.root_raised_cosine if fine > 1 else pulse.raised_cosine
        self._pulse = shape(times, cell.radio.rolloff) / math.sqrt(fine)
        self._twist = math.pi * (cell.radio.samples_per_symbol > 1 and fine == 1)

    def __call__(self, devices: Integers, places: Reals, derivatives: bool) -> Matrix:
        """(1, devices, rows). With `derivatives` it is (3, devices, rows): the atoms, and theirs by τ and by ν."""
        arrays = self._preambles, self._pulse, np.ascontiguousarray(devices), np.ascontiguousarray(places, float)
        return _shape(*arrays, (self._symbols, self._fine, self._lead, 3 if derivatives else 1), self._twist)


@kernel
def _shape(
    preambles: Matrix, table: Reals, devices: Integers, places: Reals, sizes: tuple[int, ...], twist: float
) -> Matrix:
    symbols, fine, lead, each = sizes
    out, taps = np.empty((each, len(devices), symbols * fine), np.complex64), table.shape[1]
    sums, weights = matrix(2, symbols, preambles), np.empty((2, taps), np.complex128)
    for i in range(len(devices)):
        for part in range(fine):
            delay, frequency = places[i, 0] - part / fine, places[i, 1]
            whole = math.floor(delay)
            position = (delay - whole) * _PHASES
            phase = min(int(position), _PHASES - 1)
            turn = cmath.exp(1j * twist * frequency * (1 - taps // 2 - position / _PHASES))
            onward = cmath.exp(1j * twist * frequency)
            for t in range(taps):
                rise = table[phase + 1, t] - table[phase, t]
                weights[0, t] = (table[phase, t] + (position - phase) * rise) * turn
                weights[1, t], turn = _PHASES * rise * turn, turn * onward
            for j in range(0, symbols, width(sums)):
                value = slope = zero(sums)
                for t in range(taps):
                    x = load(preambles, devices[i], lead + j - whole + taps // 2 - 1 - t)
                    value, slope = add_scaled(value, weights[0, t], x), add_scaled(slope, weights[1, t], x)
                store(sums, 0, j, value)
                store(sums, 1, j, slope)
            start = part / fine - symbols / 2
            turn, onward = cmath.exp(2j * math.pi * frequency * start), cmath.exp(2j * math.pi * frequency)
            for k in range(symbols):
                r = k * fine + part
                out[0, i, r] = turned = sums[0, k] * turn
                if each == 3:
                    out[1, i, r], out[2, i, r] = sums[1, k] * turn, 2j * math.pi * (start + k) * turned
                turn *= onward
    return out
