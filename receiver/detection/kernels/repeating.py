"""A periodic preamble at any delay and frequency, interpolated from a table of it."""

import cmath
import math

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import pulse
from receiver.detection.kernels.algebra import PADDING, matrix
from receiver.detection.kernels.jit import kernel
from receiver.detection.kernels.lanes import add_scaled, load, store, width, zero

_PHASES = 6  # of a symbol, at which the waveform is tabulated
_TAPS = 6  # of Lagrange's interpolation between those, which is then right to -85 dB


class Repeater:
    """atom[r] = exp(2πiν(r - rows/2))·Σₖ S[k]·exp(2πik(r - τ)/length), for the delay τ and the frequency ν.

    S is the spectrum of one of the `sequences` times the pulse's, over the subcarriers k that the pulse reaches.
    """

    def __init__(self, sequences: Matrix, rolloff: float, rows: int) -> None:
        count, length = sequences.shape
        subcarriers, spectra = np.arange(-length, length), np.zeros((count, _PHASES * length), np.complex64)
        gains = _PHASES * pulse.spectrum(subcarriers / length, rolloff)
        spectra[:, subcarriers] = np.fft.fft(sequences)[:, subcarriers] * gains
        table = np.fft.ifft(spectra).reshape(count, length, _PHASES).transpose(0, 2, 1).reshape(-1, length)
        self._table = np.ascontiguousarray(
            table.take(np.arange(length + PADDING), axis=1, mode="wrap"), np.complex64
        )
        self._rows = rows

    def __call__(self, numbers: Integers, places: Reals, derivatives: bool) -> Matrix:
        """(1, numbers, rows). With `derivatives` it is (3, numbers, rows): the atoms, and theirs by τ and by ν."""
        arrays = self._table, np.ascontiguousarray(numbers), np.ascontiguousarray(places, float)
        return _repeat(*arrays, self._rows, 3 if derivatives else 1)


@kernel
def _repeat(table: Matrix, numbers: Integers, places: Reals, rows: int, each: int) -> Matrix:
    out, length = np.empty((each, len(numbers), rows), np.complex64), table.shape[1] - PADDING
    sums, tuning = matrix(2, length, table), np.empty(rows, np.complex64)
    weights, starts = np.empty((2, _TAPS)), np.empty((2, _TAPS), np.int64)
    for i in range(len(numbers)):
        position = -places[i, 0] * _PHASES
        first = math.floor(position) + 1 - _TAPS // 2
        for t in range(_TAPS):
            weight, rise = 1.0, 0.0
            for u in range(_TAPS):
                if u != t:
                    factor = (position - first - u) / (t - u)
                    weight, rise = weight * factor, rise * factor + weight / (t - u)
            weights[0, t], weights[1, t] = weight, -_PHASES * rise
            starts[0, t], starts[1, t] = (
                numbers[i] * _PHASES + (first + t) % _PHASES,
                (first + t) // _PHASES % length,
            )
        for j in range(0, length, width(sums)):
            value = slope = zero(sums)
            for t in range(_TAPS):
                column = starts[1, t] + j
                shifted = load(table, starts[0, t], column - length if column >= length else column)
                value, slope = add_scaled(value, weights[0, t], shifted), add_scaled(slope, weights[1, t], shifted)
            store(sums, 0, j, value)
            store(sums, 1, j, slope)

        if i == 0 or places[i, 1] != places[i - 1, 1]:
            turn, onward = cmath.exp(-1j * math.pi * places[i, 1] * rows), cmath.exp(2j * math.pi * places[i, 1])
            for r in range(rows):
                tuning[r], turn = turn, turn * onward
        for k in range(min(each, 2)):
            for start in range(0, rows, length):
                repetition, turns = out[k, i, start : start + length], tuning[start : start + length]
                for n in range(len(repetition)):
                    repetition[n] = sums[k, n] * turns[n]
        for r in range(rows if each == 3 else 0):
            out[2, i, r] = 2j * math.pi * (r - rows / 2) * out[0, i, r]
    return out
