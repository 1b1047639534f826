"""The baseline that base stations use: a power delay profile for each root, and a CFAR threshold on its peaks."""

import math

import numpy as np

from emulator.air.waveform import Samples
from receiver.arrays import Reals
from receiver.cell import Cell
from receiver.cell.roots import roots_of


class Correlator:
    """It adds the repetitions coherently and the antennas by power, at two or more points a symbol.

    A peak is judged against the mean of its root's profile, so the noise power need not be known. On noise, one
    point's share of that profile follows Beta(M, M·(length - 1)), which sets the threshold. Where devices can be
    off by more than a cycle a block, there is a profile for each cycle.
    """

    def __init__(self, cell: Cell) -> None:
        from scipy import fft, special

        self._length = length = cell.length if cell.cycle.cyclic else cell.block_length
        roots = roots_of(np.pad(cell.preambles, [(0, 0), (0, length - cell.length)]))
        self._size = size = fft.next_fast_len(2 * length, real=True) if cell.radio.fractional_delay else length
        self._filters = np.fft.fft(roots.sequences).conj()[:, None]
        most, rows = cell.radio.max_frequency_offset, cell.block_length
        count = max(round(2 * most * rows), 1)
        frequencies = most * ((2 * np.arange(count) + 1) / count - 1)
        self._tunings = [np.exp(-2j * np.pi * each * np.arange(rows)) if each else None for each in frequencies]

        # Each device's window, which starts half a symbol early.
        points = max(math.floor(min(cell.max_delay + 1, length) * size / length), 1)
        places = np.ceil((roots.shifts[:, None] - 0.5) * size / length).astype(int) + np.arange(points)
        self._delays = places * length / size - roots.shifts[:, None]
        self._windows = roots.of[:, None] * size + places % size
        chance = cell.detector.ceiling / (points * count)
        share = special.betainccinv(cell.antennas, cell.antennas * max(length - 1, 1), chance)
        self._threshold = length * share

    def margins(self, block: Samples) -> tuple[Reals, Reals]:
        """Each device's highest peak over the threshold, in natural logs, and its delay."""
        profiles = np.maximum.reduce([self._profiles(block.T if t is None else block.T * t) for t in self._tunings])
        if self._size > self._length:  # the flank of a neighbour's peak is no peak
            profiles *= (profiles >= np.roll(profiles, 1, axis=1)) & (profiles >= np.roll(profiles, -1, axis=1))
        windows = profiles.take(self._windows)
        best = np.arange(len(windows)), windows.argmax(axis=1)
        return np.log(windows[best] / self._threshold + 1e-30), self._delays[best]

    def _profiles(self, samples: Samples) -> Reals:
        """(roots, points), each over its own mean."""
        length, half = self._length, (self._length + 1) // 2
        products = self._filters * np.fft.fft(samples.reshape(len(samples), -1, length).sum(axis=1))
        padded = np.zeros((*products.shape[:2], self._size), complex)
        padded[..., :half], padded[..., self._size - length + half :] = products[..., :half], products[..., half:]
        matches = np.fft.ifft(padded)
        power = (matches.real**2 + matches.imag**2).sum(axis=1)
        return np.asarray(power / (power.mean(axis=1, keepdims=True) + 1e-300))
