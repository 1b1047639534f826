"""Symbols in which no interferer outweighs the preambles, before anything is known of where the blocks lie.

The detector tells interference from devices by fitting the devices, which needs the grid. Here nothing is told
apart: whatever stands far over the rest, in direction, frequency or time, is turned down to the rest's level. A
strong device is turned down too, but its waveform is kept, so it still correlates.
"""

import math

import numpy as np
from scipy import fft, ndimage

from receiver.arrays import Matrix, Reals

_MOST_TONES = 6
_TONE_SHARE = 0.05  # of all the energy, under which a tone does no harm
_TONE_HEIGHT = 12  # times the mean of the spectrum, which a preamble's own spectrum seldom reaches
_QUIET_SHARE = 0.1  # of the rows: about what the guard times of a busy PRACH leave
_SUBBANDS = 12  # few enough for each to hold several lines of a repeated preamble


def levelled(symbols: Matrix) -> Matrix:
    """Of (rows, antennas) symbols, or of (rows, phases, antennas) ones from several phases of a symbol.

    Rows of zeros lie outside the stream, and stay as they are.
    """
    result, antennas = symbols.astype(np.complex64), symbols.shape[-1]
    columns = result.reshape(len(result), -1)
    if len(rows := np.flatnonzero(powers(columns))):
        part = columns[rows[0] : rows[-1] + 1]
        flat = _level_directions(_level_spectrum(part).reshape(-1, antennas), len(part))
        flat *= _gains(powers(flat), 1 + 3 / math.sqrt(antennas))[:, None]
        part[:] = flat.reshape(part.shape)
    return result


def without_steady(symbols: Matrix) -> Matrix:
    """Levelled by the quietest rows alone, which leaves bursts and their edges as they are."""
    symbols = _level_spectrum(symbols.astype(np.complex64))
    count = math.ceil(_QUIET_SHARE * len(symbols))
    levels = ndimage.uniform_filter1d(powers(_level_directions(symbols, len(symbols))), count // 2 + 1)
    rows = np.argsort(np.where(symbols.any(axis=1), levels, np.inf))[:count]
    return np.asarray(symbols @ _direction_filter(symbols[rows], count))


def powers(values: Matrix) -> Reals:
    """The squared magnitudes, added up over the last axis."""
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    return np.asarray(np.einsum("...k,...k->...", parts, parts))


def _level_spectrum(symbols: Matrix) -> Matrix:
    """A tone is projected out, because its sidelobes would cover the band. A raised part of the band is capped."""
    rows = len(symbols)
    size = fft.next_fast_len(2 * rows)
    for tones in range(_MOST_TONES + 1):
        lines = powers(spectrum := fft.fft(symbols, size, axis=0))
        if tones == _MOST_TONES or lines.max() <= max(_TONE_SHARE * rows, _TONE_HEIGHT) * lines.mean():
            break
        # Its products with the powers of time make up for a frequency that lies between the bins.
        turns = np.exp(2j * np.pi * lines.argmax() / size * np.arange(rows))
        tone = turns[:, None] * np.vander(np.linspace(-1, 1, rows), 5)
        basis = np.linalg.qr(tone)[0].astype(np.complex64)
        symbols = symbols - basis @ (basis.conj().T @ symbols)
    gains = _gains(ndimage.uniform_filter1d(lines, size // _SUBBANDS + 1, mode="wrap"), 4)
    return symbols if gains.min() == 1 else np.asarray(fft.ifft(spectrum * gains[:, None], axis=0)[:rows])


def _level_directions(symbols: Matrix, independent_rows: int) -> Matrix:
    if (antennas := symbols.shape[1]) > len(symbols):  # the same, from the smaller covariance
        return np.asarray((symbols.T @ _direction_filter(symbols.T, antennas)).T, np.complex64, order="C")
    return np.asarray(symbols @ _direction_filter(symbols, independent_rows), np.complex64)


def _direction_filter(symbols: Matrix, independent_rows: int) -> Matrix:
    """(antennas, antennas). Its cap is the largest eigenvalue that white noise gives, by Marchenko and Pastur."""
    exact = symbols.astype(complex)
    values, vectors = np.linalg.eigh(exact.conj().T @ exact)
    gains = _gains(values, (1 + math.sqrt(symbols.shape[1] / independent_rows)) ** 2)
    return np.asarray(vectors * gains @ vectors.conj().T)


def _gains(levels: Reals, most: float) -> Reals:
    """The amplitudes that bring powers down to `most` times their median. Those of a dead antenna do not count."""
    live = np.sort(levels[levels >= 1e-12 * levels.max()])
    cap = most * float(live[(len(live) - 1) // 2]) + 1e-30
    return np.asarray(np.sqrt(cap / np.maximum(levels, cap)))
