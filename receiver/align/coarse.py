"""A first guess, from correlating every preamble at every lag of a period."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from receiver.align.capture import Capture
from receiver.cell import Cell

USUAL_SEARCH = 0.1  # the largest common frequency offset, in cycles a symbol
CLEAR = 15.0  # standard deviations, from which the search in frequency need not go far past its best


class Guess(NamedTuple):
    start: float  # of a block, in samples from the first lag that was tried
    frequency: float  # cycles a symbol
    evidence: float  # a log-likelihood ratio
    contrast: float  # standard deviations by which it stands over the other starts


@dataclass(frozen=True, eq=False)
class Profile:
    """The evidence for preambles at each lag, at one frequency."""

    excess: NDArray[np.float64]  # over the median lag's
    deviation: float  # of a whole window's sum, where there are no preambles
    spacing: float  # samples from one lag to the next
    width: int  # lags in a window of delays
    frequency: float

    def best(self) -> Guess:
        """The window that holds the most. A taper centres it on the devices, where they do not fill it."""
        sums = sliding_window_view(self.excess, self.width) @ (1 - 0.05 * np.linspace(-1, 1, self.width) ** 2)
        return Guess(float(sums.argmax() * self.spacing), self.frequency, sums.max(), sums.max() / self.deviation)

    def split(self, first: float, last: float) -> tuple[float, float]:
        """The best contrast from the lags between these two positions alone, and the best from the others."""
        positions = np.arange(len(self.excess)) * self.spacing
        inside = self.excess * ((positions >= first) & (positions <= last))
        parts = inside, self.excess - inside
        within, beyond = (Profile(each, self.deviation, self.spacing, self.width, self.frequency) for each in parts)
        return within.best().contrast, beyond.best().contrast


class Correlator:
    """A bank of filters, each matched to one of a cell's preambles."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        unit = cell.preambles / np.linalg.norm(cell.preambles, axis=1, keepdims=True)
        self._unit = unit.conj().T.astype(np.complex64)

    def frequencies(self, most: float, around: float = 0.0) -> list[float]:
        """Half a cycle a preamble apart, up to `most` either side of 0, and the nearest to `around` first."""
        cell = self._cell
        reach = math.ceil(2 * min(most, cell.radio.samples_per_symbol / 2) * cell.length)
        return sorted((k / (2 * cell.length) for k in range(-reach, reach + 1)), key=lambda f: abs(f - around))

    def search(self, capture: Capture, firsts: Sequence[float], frequencies: Sequence[float]) -> Guess:
        """The likeliest start within a period. The periods that begin at `firsts` are added up."""
        cell, first = self._cell, frequencies[0]
        lags = math.ceil(cell.period / cell.radio.samples_per_symbol)
        best, patience = Guess(0, first, -math.inf, 0), 2 / cell.length + cell.radio.max_frequency_offset
        for frequency in frequencies:
            if best.contrast > CLEAR and abs(frequency - first) > abs(best.frequency - first) + patience:
                break
            best = max(best, self.profile(capture, firsts, lags, frequency).best(), key=lambda g: g.evidence)
        return best

    def profile(self, capture: Capture, firsts: Sequence[float], lags: int, frequency: float) -> Profile:
        """For blocks that start up to `lags` symbols after each of `firsts`."""
        cell, step = self._cell, self._cell.radio.samples_per_symbol
        phases, rows = 1 if step == 1 else 2, lags + cell.block_length - 1
        moments = np.zeros((2, lags + cell.max_delay, phases))
        for first in firsts:
            for phase in range(phases):
                symbols = capture.symbols(first + phase * step / phases, rows, frequency)
                moments[:, :, phase] += _evidence(self._unit, symbols)
        line, variances = moments.reshape(2, -1)
        least = len(firsts) * cell.devices * (0.5 / cell.antennas) ** 2  # about what white noise gives
        width = cell.max_delay * phases + 1
        deviation = math.sqrt(max(float(np.median(variances)), least) * width * phases)
        return Profile(line - np.median(line), deviation, step / phases, width, frequency)


def _evidence(unit: NDArray[np.complex64], symbols: NDArray[Any]) -> NDArray[np.float64]:
    """At each lag, the devices' log-likelihood ratios against white noise, added up; and the variance of that sum.

    `unit` has a column for each preamble, conjugated and of unit energy.
    """
    alike = (symbols / (symbols.std(axis=0) + 1e-20)).astype(np.complex64)
    windows, evidence = sliding_window_view(alike, len(unit), axis=0), []
    for part in np.array_split(windows, math.ceil(windows.size * unit.shape[1] / 5e7)):
        matches = np.abs(part.reshape(-1, len(unit)) @ unit).reshape(*part.shape[:2], -1) ** 2
        # Against each symbol's own power, so that the edge of a burst does not pass for a preamble.
        expected = np.sum(np.abs(part) ** 2, axis=1) @ np.abs(unit) ** 2
        ratio = (matches.sum(axis=1) / (expected + 1e-20)).clip(1)
        each = ratio - 1 - np.log(ratio)
        evidence.append([each.sum(axis=1), each.var(axis=1) * each.shape[1]])
    return np.concatenate(evidence, axis=1, dtype=np.float64)
