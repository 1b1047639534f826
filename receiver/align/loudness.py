"""Where in a period, and where in the radio's band, there is most power: the places to correlate first."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from receiver.align.capture import Capture
from receiver.align.coarse import USUAL_SEARCH
from receiver.align.levelled import powers
from receiver.arrays import Reals
from receiver.cell import pulse

LOUDEST = 2  # stretches of a long period that go first
_STANDS_OUT = 6.0  # standard deviations of a band's level over the quietest band's


class Stretch(NamedTuple):
    """The starts of a block that are tried at once."""

    first: float  # a position in the capture
    lags: int  # symbols


class Loudness:
    """Of the blocks that could start in the period from the position `first` of a capture."""

    def __init__(self, capture: Capture, first: float) -> None:
        self._capture, self._cell, self._first = capture, capture.cell, first
        self._size = fft.next_fast_len(self._cell.block_samples)
        self._hop = max(self._size // 2, 1)

    def stretches(self, frequency: float, most_lags: int, turn: int = 0) -> Iterator[Stretch]:
        """The whole period if it has at most so many lags. Else its loudest parts, then all from the `turn`th."""
        step = self._cell.radio.samples_per_symbol
        if (whole := math.ceil(self._cell.period / step)) <= most_lags:
            yield Stretch(self._first, whole)
            return
        lags = most_lags // (LOUDEST + 1)
        levels = self._levels[:, round(frequency / step * self._size) % self._size].copy()
        starts = np.arange(len(levels)) * self._hop / step
        for _ in range(LOUDEST):
            first = min(max(starts[levels.argmax()] - lags / 2, 0), whole - lags)
            levels[(starts >= first) & (starts < first + lags)] = -np.inf
            yield Stretch(self._first + round(first * step), lags)
        for first in np.roll(np.linspace(0, whole - lags, math.ceil(whole / lags)), -turn):
            yield Stretch(self._first + round(first * step), lags)

    def bands(self, centre: float, most: float) -> list[float]:
        """The middles of the bands that stand out, loudest first, in cycles a symbol up to `most`.

        Those that the usual search around `centre` covers are left out.
        """
        cell, step = self._cell, self._cell.radio.samples_per_symbol
        if step == 1 or not most:
            return []
        levels, frequencies = self._levels[self._levels.max(axis=1).argmax()], fft.fftfreq(self._size, 1 / step)
        is_peak = (levels > np.roll(levels, 1)) & (levels >= np.roll(levels, -1))
        is_peak &= levels - levels.min() > _STANDS_OUT * math.sqrt(2 / (cell.block_length * cell.antennas))
        is_peak &= (np.abs(frequencies) <= most) & (np.abs(frequencies - centre) > 0.75 * USUAL_SEARCH)
        return [float(each) for each in frequencies[is_peak][np.argsort(-levels[is_peak])]]

    @cached_property
    def _levels(self) -> Reals:
        """(starts, frequencies): the mean log spectrum in the cell's band, which a tone hardly moves."""
        cell, size, radio = self._cell, self._size, self._cell.radio
        positions = math.floor(self._first) + np.arange(math.ceil(cell.period) + size)
        taper = np.hanning(size + 2)[1:-1].astype(np.float32)
        if radio.shift_hz:
            taper = taper * np.exp(-2j * np.pi * radio.shift_hz / (radio.sample_rate or 1) * np.arange(size))
        spectra = sum(
            np.abs(fft.fft(sliding_window_view(each.take(positions, mode="clip"), size)[:: self._hop] * taper)) ** 2
            for each in self._capture.samples.T
        )
        logs = np.log(spectra + 1e-6 * np.mean(spectra) + 1e-30)
        shape = pulse.spectrum(fft.fftfreq(size, 1 / radio.samples_per_symbol), radio.rolloff) ** 0.5
        return np.asarray(fft.irfft(fft.rfft(logs) * fft.rfft(shape / shape.sum()), size))


def loudest_power(capture: Capture, start: float, frequency: float) -> float:
    """In the cell's band, of any stretch as long as a block, in the period centred on the block at `start`.

    It keeps to that period, so that busy neighbours do not make an empty block loud.
    """
    cell, step, count = capture.cell, capture.cell.radio.samples_per_symbol, capture.cell.block_length
    spare = max(math.floor(cell.period / step - count) // 2, 0)
    symbols = capture.symbols(round(start - spare * step), count + 2 * spare, frequency)
    energy = np.cumsum(powers(symbols - symbols.mean(axis=0))) / cell.antennas
    return float(np.max(energy[count - 1 :] - np.append(0, energy[:-count]))) / count * capture.scale**2
