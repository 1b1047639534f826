"""A first guess, from correlating every preamble at every lag of a period."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy import fft

from receiver.align.capture import Capture
from receiver.align.levelled import levelled, powers
from receiver.arrays import Matrix, Reals
from receiver.cell import Cell

USUAL_SEARCH = 0.1  # the common frequency offset that is searched in full, in cycles a symbol
WIDEST = 1.25  # that is found at all. The next channel lies further off, and may have the same preambles
PROMISING = 3.5  # standard deviations, from which a guess is worth a probe
_CLEAR = 15.0  # standard deviations, from which the search in frequency need not go far past its best
_NULL_VARIANCE = 3.1  # of one device's evidence in white noise: that of (χ²/2)² in half of the cases, and else 0
_AT_ONCE = 2**22  # numbers in one product of the windows with the preambles
_FFT_COST = 100  # of a transform for each of its points, in multiplications of that product


class Guess(NamedTuple):
    start: float  # of a block, in samples from the first lag that was tried
    frequency: float  # cycles a symbol
    evidence: float  # by which guesses are compared
    contrast: float  # standard deviations by which it stands over the other starts


NO_GUESS = Guess(0, 0, -math.inf, 0)


@dataclass(frozen=True, eq=False)
class Profile:
    """The evidence for preambles at each lag, at one frequency."""

    excess: Reals  # over what chance gives at some lag of a window
    deviation: float  # of a whole window's sum, where there are no preambles
    spacing: float  # samples from one lag to the next
    width: int  # lags in a window of delays
    frequency: float

    def best(self) -> Guess:
        """The window that holds the most. A taper centres it on the devices, where they do not fill it."""
        sums = np.correlate(self.excess, 1 - 0.2 * ((np.arange(self.width) + 0.5) / self.width - 0.5) ** 2)
        return Guess(float(sums.argmax() * self.spacing), self.frequency, sums.max(), sums.max() / self.deviation)

    def split(self, first: float, last: float) -> tuple[float, float]:
        """The best contrast from the lags between these two positions alone, and the best from the others."""
        positions = np.arange(len(self.excess)) * self.spacing
        inside = self.excess * ((positions >= first) & (positions <= last))
        within, beyond = (replace(self, excess=each).best().contrast for each in (inside, self.excess - inside))
        return within, beyond


class Correlator:
    """A bank of filters, each matched to one of a cell's preambles."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        unit = cell.preambles / np.linalg.norm(cell.preambles, axis=1, keepdims=True)
        self._unit = unit.conj().T.astype(np.complex64)
        self._envelopes = np.abs(self._unit) ** 2

    def frequencies(self, most: float) -> list[float]:
        """Half a cycle a preamble apart, up to `most` either side of 0, and the nearest first."""
        cell = self._cell
        reach = math.ceil(2 * min(most, cell.radio.samples_per_symbol / 2) * cell.length)
        return sorted((k / (2 * cell.length) for k in range(-reach, reach + 1)), key=abs)

    def search(
        self,
        capture: Capture,
        firsts: Sequence[float],
        lags: int,
        frequencies: Iterable[float],
        ignored: Collection[int] = (),
    ) -> Guess:
        """The likeliest start, up to `lags` symbols after each of `firsts`. Their evidence is added up."""
        best, worse = NO_GUESS, 0
        patience = 8 + 4 * self._cell.length * self._cell.radio.max_frequency_offset  # frequencies past the best
        for frequency in frequencies:
            guess = self.profile(capture, firsts, lags, frequency, ignored).best()
            best, worse = (guess, 0) if guess.evidence > best.evidence else (best, worse + 1)
            if best.contrast > _CLEAR and worse >= patience:
                break
        if best.contrast < PROMISING or self._cell.radio.samples_per_symbol == 1:
            return best
        # A whole cycle a symbol away, the edge of the band still passes the filter, and holds the same symbols.
        aliases = [each for each in (best.frequency - 1, best.frequency + 1) if abs(each) <= WIDEST + USUAL_SEARCH]
        others = (self.profile(capture, firsts, lags, each, ignored).best() for each in aliases)
        return max([best, *others], key=lambda guess: guess.evidence)

    def profile(
        self, capture: Capture, firsts: Sequence[float], lags: int, frequency: float, ignored: Collection[int] = ()
    ) -> Profile:
        """For blocks that start up to `lags` symbols after each of `firsts`, without the `ignored` devices."""
        cell, step = self._cell, self._cell.radio.samples_per_symbol
        phases, rows = 1 if step == 1 else 2, lags + cell.length + cell.max_delay - 1
        starts = np.add.outer(firsts, np.arange(phases) * step / phases)
        symbols = (np.stack([capture.symbols(start, rows, frequency) for start in each], axis=1) for each in starts)
        line, variances = np.sum([self._evidence(each, ignored) for each in symbols], axis=0)
        deviation = math.sqrt(max(_median(variances), len(firsts) * cell.devices * _NULL_VARIANCE))
        # Only the lags that stand out count, or the noise of a wide window would hide a lone device.
        width = cell.max_delay * phases + 1
        excess = (line - _median(line) - deviation * math.log(width)).clip(0)
        return Profile(excess, deviation * math.sqrt(phases * math.sqrt(width)), step / phases, width, frequency)

    def _evidence(self, symbols: Matrix, ignored: Collection[int]) -> Reals:
        """At each lag of (rows, phases, antennas) symbols, the devices' evidence, added up; and its variance.

        A device's evidence is the square of its log-likelihood ratio against white noise. The plain sum would suit
        a crowd only: one device that is levelled to the noise would be lost among the silent ones.
        """
        alike = levelled(symbols / (np.sqrt(powers(symbols[:, 0].T)) + 1e-20))
        (length, devices), (_, phases, antennas), moments = self._unit.shape, alike.shape, []
        lags = len(alike) - length + 1
        is_long = lags * length > _FFT_COST * (lags + length)
        batch = 2 * length if is_long else max(_AT_ONCE // (phases * antennas * max(length, devices)), 1)
        for first in range(0, lags, batch):
            part = alike[first : first + batch + length - 1]
            # Against each symbol's own power, so that the edge of a burst does not pass for a preamble.
            matches, expected = self._by_fft(part) if is_long else self._directly(part)
            ratio = np.maximum(matches / (expected + (1e-6 * expected.max() + 1e-20)), 1).reshape(-1, devices)
            each = (antennas * (ratio - 1 - np.log(ratio))) ** 2
            each[:, list(ignored)] = 0
            sums = each.sum(axis=1, dtype=np.float64)
            moments.append([sums, powers(each) - sums**2 / devices])
        return np.concatenate(moments, axis=1, dtype=np.float64)

    def _directly(self, symbols: Matrix) -> tuple[Reals, Reals]:
        """(lags, phases, devices): each match's energy, and what symbols of the same powers give by chance."""
        length = len(self._unit)
        windows = sliding_window_view(symbols, length, axis=0)
        parts = (windows.reshape(-1, length) @ self._unit).view(np.float32).reshape(*windows.shape[:3], -1)
        squares = np.einsum("lpmk,lpmk->lpk", parts, parts)
        expected = sliding_window_view(powers(symbols), length, axis=0).copy().reshape(-1, length) @ self._envelopes
        return squares[..., ::2] + squares[..., 1::2], expected.reshape(*squares.shape[:2], -1)

    def _by_fft(self, symbols: Matrix) -> tuple[Reals, Reals]:
        """The same, at a cost that suits long preambles."""
        size, lags = fft.next_fast_len(len(symbols)), len(symbols) - len(self._unit) + 1

        def correlated(spectra: Matrix, taps: NDArray[Any]) -> Matrix:
            return np.asarray(fft.ifft(spectra * fft.fft(taps.conj(), size).conj()[:, None, None], axis=0)[:lags])

        spectra, of_powers = (fft.fft(each, size, axis=0) for each in (symbols, powers(symbols)[..., None]))
        matches = np.dstack([powers(correlated(spectra, each)) for each in self._unit.T])
        return matches, np.dstack([correlated(of_powers, each).real for each in self._envelopes.T])


def _median(values: Reals) -> float:
    """The upper one. NumPy's own takes ten times as long for the few lags around a window."""
    return float(np.sort(values)[len(values) // 2])
