"""A preamble's atom at any place, and the step towards a better place."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from receiver.cell import Cell, pulse
from receiver.detection.kernels.algebra import (
    PADDING,
    Integers,
    Matrix,
    Reals,
    add_row,
    dot,
    matrix,
    padded,
    product,
)
from receiver.detection.kernels.jit import kernel
from receiver.detection.kernels.lanes import add_scaled, load, store, width, zero

_PHASES = 1024  # of a symbol, at which the pulse is tabulated


class Step(NamedTuple):
    """For each device, along delay and along frequency."""

    change: Reals
    gain: Reals  # by how much it is expected to lower f


class Shapes:
    def __init__(self, cell: Cell) -> None:
        reach = pulse.reach(cell.radio.rolloff)
        self._rows, self._lead = cell.block_length, cell.max_delay + reach + 1
        self._preambles = np.pad(cell.preambles, [(0, 0), (self._lead, self._lead + PADDING)])
        times = np.arange(1 - reach, reach + 1) - np.arange(_PHASES + 1)[:, None] / _PHASES
        self._pulse = pulse.raised_cosine(times, cell.radio.rolloff)
        # Our matched filter is centred on the carrier, so only the sender's half of the pulse is off frequency.
        self._twist = math.pi * (cell.radio.samples_per_symbol > 1)

    def atoms(self, devices: Integers, places: Reals) -> Matrix:
        """(devices, rows)."""
        return self._shape(devices, places, 1)

    def step(self, devices: Integers, places: Reals, power: Reals, x: Matrix) -> Step:
        """For devices that are in Σ with this power. `x` must be in double precision."""
        return Step(*_score(self._shape(devices, places, 3), np.ascontiguousarray(power), x))

    def _shape(self, devices: Integers, places: Reals, each: int) -> Matrix:
        arrays = self._preambles, self._pulse, np.ascontiguousarray(devices), np.ascontiguousarray(places, float)
        return _shape(*arrays, self._rows, self._lead, self._twist, each)


@kernel
def _shape(
    preambles: Matrix, table: Reals, devices: Integers, places: Reals, rows: int, lead: int, twist: float, each: int
) -> Matrix:
    """atom[r] = exp(2πiν(r - rows/2))·Σₖ s[k]·pulse(r - k - τ).

    With 3 rows for `each` device, the other two are its derivatives by τ and by ν.
    """
    out, taps = matrix(each * len(devices), rows, preambles), table.shape[1]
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
            out[each * i, r] = sums[0, r] * turn
            if each == 3:
                out[3 * i + 1, r] = sums[1, r] * turn
                out[3 * i + 2, r] = 2j * math.pi * (r - rows / 2) * out[3 * i, r]
            turn *= onward
    return out


@kernel
def _score(shaped: Matrix, power: Reals, x: Matrix) -> tuple[Reals, Reals]:
    """A step of Fisher scoring on r = p/q, taken with the device out of Σ.

    Only the part of a derivative that is orthogonal to the atom, under Σ⁻¹, can change r. That part has the same
    response with the device in Σ as out of it.
    """
    change, gain, z = np.empty((len(power), 2)), np.empty((len(power), 2)), matrix(len(shaped), x.shape[1], x)
    product(shaped.T, x, z, False)
    for k in range(len(power)):
        own = 3 * k
        q = max(dot(shaped, own, z, own).real, 1e-30)
        room = max(1 - power[k] * q, 1e-14)
        for axis in range(2):
            other, p, slope = own + 1 + axis, 0.0, 0.0
            add_row(z, other, -dot(shaped, other, z, own) / q, z, own)
            for m in range(padded(len(x)), x.shape[1]):
                p += z[own, m].real ** 2 + z[own, m].imag ** 2
                slope += (z[own, m].real * z[other, m].real + z[own, m].imag * z[other, m].imag) / q
            ratio = max(p / (q * room), 1.1)
            curvature = (ratio - 1) * room / q * max(dot(shaped, other, z, other).real, 1e-30)
            change[k, axis], gain[k, axis] = slope / curvature, slope**2 / curvature * (1 - 1 / ratio)
    return change, gain
