"""From devices' symbols to a block's rows and back, with the detector's pulse and its components."""

import math
from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.cell import Cell, pulse
from receiver.detection.dictionary.spread import Spread
from receiver.detection.kernels.algebra import PADDING
from receiver.detection.kernels.jit import kernel
from receiver.detection.kernels.lanes import add_scaled, load, store, width
from receiver.detection.kernels.shaping import Shaper

_LEAST_ENERGY = 2.0  # over the noise in a whole block, under which a component is left to pass for noise


class Waveforms(NamedTuple):
    """A *term* is a device's atom or one of its components: its symbols through a filter, times a window.

    term[r] = window[r]·Σⱼ taps[j]·symbols[(r - first - j)/fine], over the j for which that is whole. Each device's
    atom comes first, in the devices' order.
    """

    owners: Integers  # (terms,)
    kinds: Integers  # (terms,): 0 for an atom, or else the component's number
    firsts: Integers  # (devices,): the row of the first symbol's first tap
    taps: Matrix  # (devices, kinds, taps)
    slopes: Matrix  # (devices, taps): the derivative of each atom's taps by its delay
    windows: Matrix  # (terms, rows), with the frequency offset
    fine: int  # rows a symbol

    def shaped(self, symbols: Matrix) -> Matrix:
        """(terms, rows), from (devices, symbols)."""
        return self._shaped(symbols, self.owners, self.taps[self.owners, self.kinds])

    def by_delay(self, symbols: Matrix) -> Matrix:
        """(devices, rows): the derivatives of the atoms."""
        return self._shaped(symbols, np.arange(len(symbols)), self.slopes)

    def _shaped(self, symbols: Matrix, owners: Integers, taps: Matrix) -> Matrix:
        starts, count = 1 - taps.shape[1] - self.firsts[owners], len(owners)
        spaced = np.zeros((len(symbols), self.fine * symbols.shape[1]), symbols.dtype)
        spaced[:, :: self.fine] = symbols
        out = _filter(spaced, owners, starts, taps[:, ::-1].conj(), np.arange(count), count, self.windows.shape[1])
        return np.asarray(out * self.windows[:count])

    def matched(self, heard: Matrix, symbols: range) -> Matrix:
        """The adjoint of `shaped`: from (terms, rows) to these symbols of each device."""
        taps, starts = self.taps[self.owners, self.kinds], self.firsts[self.owners] + self.fine * symbols.start
        heard, terms = heard * self.windows.conj(), np.arange(len(taps))
        at_rows = _filter(heard, terms, starts, taps, self.owners, len(self.firsts), self.fine * len(symbols))
        return at_rows[:, :: self.fine]


class BurstShaper:
    """The detector's `Shaper` gives the taps, as the atoms of a preamble that is a single 1."""

    def __init__(self, cell: Cell) -> None:
        self.spread, radio = Spread(cell), cell.radio
        is_pulsed = radio.fractional_delay or radio.max_frequency_offset_hz
        self._reach = pulse.reach(radio.rolloff) + math.ceil(np.abs(self.spread.delays).max()) if is_pulsed else 0
        self._fine = radio.rows_per_symbol
        shape = radio.model_dump(exclude={"delay_spread_us", "max_doppler_hz"})
        self._shaper = Shaper(Cell([[1]], antennas=1, max_delay=2 * self._reach, edge_snr_db=0, radio=shape))
        self.shares = np.append(self.spread.own_share, self.spread.shares)  # of a device's power, for each kind
        self.windows = np.vstack([np.ones(cell.block_rows, np.complex64), self.spread.windows])

    def __call__(self, places: Reals, power: Reals) -> Waveforms:
        """For devices at these places, with the components that matter at these powers over the noise."""
        (count, _), rows, size = places.shape, self.windows.shape[1], self._fine * (2 * self._reach + 1)
        is_held = np.outer(self.shares, power) * (rows // self._fine) > _LEAST_ENERGY
        is_held[0] = True
        kinds, owners = np.nonzero(is_held)
        firsts, frequencies = places[:, 0].round().astype(np.int64) - self._reach, places[:, 1] / self._fine
        within = places - np.outer(firsts, [1, 0])
        atoms, slopes, _ = self._shaper(np.zeros(count, np.int64), within, True)
        taps = atoms[:, None]
        if components := kinds.max(initial=0):
            around = (within[:, None] + np.outer(self.spread.delays, [1, 0])).reshape(-1, 2)
            copies = self._shaper(np.zeros(len(around), np.int64), around, False).reshape(count, -1, size)
            taps = np.concatenate([taps, self.spread.weights[:components] @ copies], axis=1)
        windows = self.windows[kinds]
        if frequencies.any():  # the frequency offset moves from the taps to the windows
            undone = _carriers(-frequencies, size)
            taps, slopes = taps * undone[:, None], slopes * undone
            windows *= _carriers(frequencies, rows)[owners]
        return Waveforms(owners, kinds, self._fine * firsts, taps, slopes, windows, self._fine)


def _carriers(frequencies: Reals, rows: int) -> Matrix:
    """exp(2πiν(r - rows/2)), a row for each frequency ν."""
    angles = np.outer(2 * np.pi * frequencies, np.arange(rows) - rows / 2).astype(np.float32)
    return np.stack([np.cos(angles), np.sin(angles)], axis=2).view(np.complex64)[:, :, 0]


@kernel
def _filter(
    x: Matrix, sources: Integers, starts: Integers, taps: Matrix, sinks: Integers, rows: int, columns: int
) -> Matrix:
    """out[sinks[t], i] += Σⱼ conj(taps[t, j])·x[sources[t], starts[t] + i + j], where x is 0 beyond its ends."""
    out = np.zeros((rows, columns + PADDING), np.complex64)
    line = np.empty((1, columns + PADDING + taps.shape[1]), np.complex64)
    for t in range(len(taps)):
        line[:] = 0
        first, stop = max(-starts[t], 0), min(line.shape[1], x.shape[1] - starts[t])
        source, target = x[sources[t], first + starts[t] :], line[0, first:]
        for i in range(stop - first):
            target[i] = source[i]
        for i in range(0, columns, width(out)):
            total = load(out, sinks[t], i)
            for j in range(taps.shape[1]):
                total = add_scaled(total, taps[t, j], load(line, 0, i + j))
            store(out, sinks[t], i, total)
    return out[:, :columns]
