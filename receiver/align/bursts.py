"""The correlator and the probe for a PRACH.

A late preamble is the very waveform of another that is on time, so a correlation peak gives only a root and its
cyclic shift. Where the burst begins and ends says which preamble it is, and so when it came.
"""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from receiver.align.capture import Capture
from receiver.align.coarse import NO_GUESS, Guess
from receiver.align.fine import FALSE_ALARM, SIGHTING, Sightings
from receiver.align.levelled import levelled, without_steady
from receiver.arrays import Matrix
from receiver.cell import Cell
from receiver.cell.roots import roots_of
from receiver.detection.dictionary.correlation import Correlation
from receiver.detection.kernels.repeating import Repeater

_MOST_SUBCARRIERS = 0.45  # of frequency offset. At a whole subcarrier, a root looks like another shift of itself
_MOST_PATHS = 12  # in a block, of all devices
_WEAKEST = 0.01  # of the first path's power. What the fit leaves of that path could pass for a weaker one
_DISTURBED = 0.7  # of the power. Cleaning that leaves more is not worth what it does to a burst's edges
_CLEAR = 10.0  # the log-likelihood ratio by which a burst's edges must favour one preamble over every other


class _Peak(NamedTuple):
    ratio: float  # over the mean that noise of the block's power would give
    root: int
    shift: float  # symbols
    frequency: float  # cycles a symbol


class RootCorrelator:
    """Every root at every cyclic shift. It places a burst only to within a quarter of its length."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self.roots = cell, roots_of(cell.preambles)
        every = np.arange(len(self.roots.sequences)).repeat(2)
        halves = np.tile([[0, 0], [0.5, 0]], (len(every) // 2, 1))
        shaped = Repeater(self.roots.sequences, 0.0, cell.length)(every, halves, False)[0]
        self._correlation = Correlation(shaped, cell.length)
        self._spacing = min(0.5 / cell.block_length, _MOST_SUBCARRIERS / 2 / cell.length)

    def frequencies(self, most: float) -> list[float]:
        """Up to `most` either side of 0, and the nearest first."""
        reach = round(min(most, _MOST_SUBCARRIERS / self._cell.length) / self._spacing)
        return sorted((k * self._spacing for k in range(-reach, reach + 1)), key=abs)

    def search(
        self,
        capture: Capture,
        firsts: Sequence[float],
        lags: int,
        frequencies: Iterable[float],
        ignored: Collection[int] = (),
    ) -> Guess:
        """The likeliest start, up to `lags` symbols after the first of `firsts`. A peak names no device."""
        cell, step, rows = self._cell, self._cell.radio.samples_per_symbol, self._cell.block_length
        symbols = levelled(capture.symbols(firsts[0], lags + 2 * rows, 0))
        starts = range(0, lags + rows // 4, rows // 2)
        if not (peaks := [(self.peak(symbols[at:][:rows], [each]), at) for each in frequencies for at in starts]):
            return NO_GUESS
        peak, start = max(peaks)
        return Guess(start * step, peak.frequency, peak.ratio, (peak.ratio - 1) * math.sqrt(cell.antennas))

    def peak(self, block: Matrix, frequencies: Sequence[float]) -> _Peak:
        length, peaks = self._cell.length, []
        energy = float(np.vdot(block, block).real) + 1e-30
        for frequency in frequencies:
            tuned = block * _tuning(frequency, len(block))
            folded = tuned.reshape(-1, length, block.shape[1]).sum(axis=0).T
            energies = self._correlation.energies(np.hstack([folded, folded[:, :-1]]))
            variant, shift = divmod(int(energies.argmax()), length)
            ratio = float(energies[variant, shift]) / energy
            peaks.append(_Peak(ratio, variant // 2, shift + variant % 2 / 2, frequency))
        return max(peaks)


@dataclass
class _Path:
    """One correlation peak, and the preamble that its burst's edges favour."""

    peak: _Peak
    waveform: Matrix  # (rows, antennas), as if it were never switched off
    on: slice
    device: int = 0
    position: float = 0.0  # symbols after the block's assumed start
    lead: float = 0.0  # the log-likelihood ratio over the next likeliest preamble


class BurstProbe:
    """Finds the paths of a block whose place is known to a part of its length, strongest first."""

    def __init__(self, cell: Cell) -> None:
        self._cell, self.correlator, self._span = cell, RootCorrelator(cell), round(cell.prefix) + cell.block_length
        self.reach = cell.length * math.ceil((self._span / 2 + cell.prefix + cell.max_delay) / cell.length)
        self._rows, self._block = (
            cell.block_length + 2 * self.reach,
            slice(self.reach, self.reach + cell.block_length),
        )
        self._repeater = Repeater(self.correlator.roots.sequences, 0.0, self._rows)
        self._threshold = special.gammainccinv(cell.antennas, FALSE_ALARM / (8 * cell.length)) / cell.antennas

    def look(
        self,
        capture: Capture,
        block: int,
        origin: float,
        position: float,
        frequency: float,
        ignored: Collection[int],
    ) -> Sightings:
        """At a block that is thought to start `position` symbols after the capture's sample `origin`."""
        cell = self._cell
        symbols = capture.symbols(origin + (position - self.reach) * cell.radio.samples_per_symbol, self._rows, 0)
        near = 2 * cell.radio.max_frequency_offset + 0.6 / cell.block_length
        frequencies = [f for f in self.correlator.frequencies(1) if abs(f - frequency) <= near] or [0.0]
        cleaned = without_steady(symbols)
        is_disturbed = _power(cleaned) < _DISTURBED * _power(symbols)
        clear = self._clear_paths(cleaned if is_disturbed else symbols, frequencies, ignored)
        # Every device lies in one window, so one that is far from the strongest has been misled by the others.
        strongest = {
            p.device: p for p in reversed(clear) if abs(p.position - clear[0].position) < cell.max_delay + 1
        }
        return np.array(
            [(block, n, position + p.position, p.peak.frequency) for n, p in strongest.items()], SIGHTING
        )

    def _clear_paths(self, rest: Matrix, frequencies: Sequence[float], ignored: Collection[int]) -> list[_Path]:
        """Those whose edges tell their preamble. Each path that is found is taken out of `rest`."""
        cell, paths = self._cell, list[_Path]()
        while len(paths) < _MOST_PATHS:
            if (peak := self.correlator.peak(rest[self._block], frequencies)).ratio < self._threshold:
                break
            path = self._fitted(peak, rest)
            if whole := round(path.peak.frequency * cell.length):  # it has slid to an alias, a subcarrier away
                nearest = path.peak.frequency - whole / cell.length
                path = self._fitted(self.correlator.peak(rest[self._block], [nearest]), rest)
            if paths and _power(path.waveform) < _WEAKEST * _power(paths[0].waveform):
                break
            self._place(path, rest)
            paths.append(path)
        for path in 2 * paths:  # again, now that the others are out of the way
            rest[path.on] += path.waveform[path.on]
            self._place(path, rest)
        return [path for path in paths if path.lead > _CLEAR and path.device not in ignored]

    def _fitted(self, peak: _Peak, rest: Matrix) -> _Path:
        """By Gauss and Newton, on the block's own rows."""
        place, samples = np.array([[peak.shift, peak.frequency]]), rest[self._block]
        most = np.array([0.25, 0.25 / len(samples)])
        for _ in range(3):
            atom, *slopes = self._repeater(np.array([peak.root]), place, True)[:, 0, self._block]
            channel = atom.conj() @ samples / len(samples)
            left = samples @ channel.conj() / np.vdot(channel, channel) - atom
            place += np.clip([np.vdot(each, left).real / np.vdot(each, each).real for each in slopes], -most, most)
        waveform = np.outer(self._repeater(np.array([peak.root]), place, False), channel)
        return _Path(peak._replace(shift=place[0, 0], frequency=place[0, 1]), waveform, self._block)

    def _place(self, path: _Path, rest: Matrix) -> None:
        """Choose the path's preamble and position, and take it out of `rest`."""
        cell, roots, waveform = self._cell, self.correlator.roots, path.waveform
        devices = np.flatnonzero(roots.of == path.peak.root)
        turns = np.arange(-self.reach - cell.length, self.reach + cell.length, cell.length)
        positions = (path.peak.shift - roots.shifts[devices, None]) % cell.length + turns
        starts = np.round(positions + self.reach - float(cell.prefix)).astype(int).ravel()
        gains = np.append(0, np.cumsum(np.sum((2 * rest - waveform) * waveform.conj(), axis=1).real))
        scores = gains.take(starts + self._span, mode="clip") - gains.take(starts, mode="clip")
        second, best = np.argsort(scores)[-2:]
        path.device, path.position = int(devices[best // positions.shape[1]]), float(positions.flat[best])
        path.on = slice(max(starts[best], 0), max(starts[best] + self._span, 0))
        rest[path.on] -= waveform[path.on]
        # The noise that counts is that on the symbols in which the two bursts differ.
        differing = np.add.outer([0, self._span], np.arange(*sorted(starts[[best, second]])))
        noise = max(_power(rest[self._block]), _power(rest.take(differing, axis=0, mode="clip")), 1e-30)
        is_whole = 0 < starts[best] < self._rows - self._span
        misfit = np.max(gains[self._span :] - gains[: -self._span]) - scores[best]  # against edges at any place
        path.lead = (scores[best] - scores[second] - 2 * misfit) / noise * is_whole


@lru_cache(64)
def _tuning(frequency: float, rows: int) -> Matrix:
    return np.asarray(np.exp(-2j * np.pi * frequency * np.arange(rows))[:, None])


def _power(samples: Matrix) -> float:
    return float(np.vdot(samples, samples).real) / samples.size
