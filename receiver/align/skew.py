"""Measuring how far apart the antennas start, from the signal that they share.

Two antennas hear the same symbols through different channels. So a short segment of one correlates with the other
at their skew, in a phase that changes from block to block. The segments' squared correlations are added up.
"""

import math
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import fftconvolve

from receiver.align.capture import Capture

_MOST_ROWS = 2**18  # symbols that are compared
_MOST_SEGMENTS = 200  # of each reference antenna
_MOST_WORK = 2**23  # segments times lags, for one antenna at one phase
_NEAR = 32  # symbols either way that are tried first, since most antennas are in step
_PASSES = 3
_REFERENCES = 8  # antennas that another is compared with at once, at most
_LEAST_IN_STEP, _LEAST_APART = 5.0, 6.5  # standard deviations. Chance has up to a million tries at the second
_PHASES = 4  # lags in a symbol, at most


def measure(capture: Capture) -> list[int | None]:
    """For each antenna, the samples by which it starts after the earliest. None if it shares no signal."""
    cell, step = capture.cell, capture.cell.radio.samples_per_symbol
    phases = min(math.ceil(step), _PHASES)
    rows = min(int(len(capture.samples) / step), _MOST_ROWS, 2**25 // (phases * cell.antennas))
    symbols = np.stack([_symbols(capture, phase * step / phases, rows) for phase in range(phases)])
    length = min(max(cell.length, 32), rows)
    for first in dict.fromkeys([0, cell.antennas - 1, cell.antennas // 2]):  # one of them may be dead
        if len(lags := _lags(symbols, first, length)) > 1:
            skews = {m: round((max(lags.values()) - lag) * step / phases) for m, lag in lags.items()}
            return [skews.get(m) for m in range(cell.antennas)]
    return [None] * cell.antennas


def _lags(symbols: NDArray[np.complex64], first: int, length: int) -> dict[int, int]:
    """Of each antenna against the `first`, in phases. One that shares little with it meets all that were placed."""
    lags, (phases, antennas, _) = {first: 0}, symbols.shape
    for _ in range(_PASSES):
        in_step = [np.roll(symbols[lag % phases, m], -(lag // phases)) for m, lag in lags.items()]
        segments = _Segments(np.stack(in_step[:_REFERENCES]), length)
        found = {m: segments.lag(symbols[:, m]) for m in range(antennas) if m not in lags}
        placed = {m: lag for m, lag in found.items() if lag is not None}
        lags |= placed
        if not placed or len(lags) == antennas:
            break
    return lags


def _symbols(capture: Capture, start: float, rows: int) -> NDArray[np.complex64]:
    """(antennas, rows), filtered a block's length at a time."""
    step, size = capture.cell.radio.samples_per_symbol, capture.cell.block_length
    parts = [capture.symbols(start + row * step, size, 0).astype(np.complex64) for row in range(0, rows, size)]
    return np.concatenate(parts)[:rows].T


class _Segments:
    """The loudest stretches, each about a preamble long, of (antennas, rows) symbols that are in step."""

    def __init__(self, symbols: NDArray[np.complex64], length: int) -> None:
        each = symbols.shape[1] // length
        parts = symbols[:, : each * length].reshape(-1, length)
        norms = np.linalg.norm(parts, axis=1)
        loudest = np.argsort(-norms)[: min(_MOST_SEGMENTS * len(symbols), np.count_nonzero(norms))]
        self._starts, self._units = loudest % each * length, parts[loudest] / norms[loudest, None]

    def lag(self, phases: NDArray[np.complex64]) -> int | None:
        """How much later in its own samples this antenna, (phases, rows), has the same signal, in phases."""
        for reach in (_NEAR, phases.shape[1] // 2) if len(self._starts) else ():
            count = min(len(self._starts), _MOST_WORK // (2 * reach + 1))
            line = np.column_stack([self._excess(each, reach, count) for each in phases]).ravel()
            scores, zero = line / max(1.48 * np.median(np.abs(line)), 1), reach * len(phases)
            if scores[zero] > max(_LEAST_IN_STEP, 0.8 * scores.max()):
                return 0
            if reach != _NEAR and scores.max() > max(_LEAST_APART, scores[zero] + 3):
                return int(scores.argmax()) - zero
        return None

    def _excess(self, symbols: NDArray[np.complex64], reach: int, count: int) -> NDArray[Any]:
        """At each lag from -reach to reach, how unlikely the first segments' coherence is by chance.

        By chance, a segment's coherence is exponential, and their sum has a gamma distribution, whose long tail is
        mapped to standard deviations of a normal one. Segments of one time count as few as their variance shows,
        since a single strong signal makes them all alike.
        """
        coherence = self._coherence(symbols, reach, count)
        _, times, copies = np.unique(self._starts[:count], return_inverse=True, return_counts=True)
        sums = np.zeros((len(copies), coherence.shape[1]), np.float32)
        for time, row in zip(times, coherence, strict=True):
            sums[time] += row
        is_there = sums > 0
        lags = np.maximum(is_there.sum(axis=1), 1)
        ratios = sums / (sums.sum(axis=1) / lags + 1e-30)[:, None]
        variances = np.sum((ratios - is_there) ** 2, axis=1) / lags
        shapes = 1 / variances.clip(1 / copies, 1)
        shape = shapes @ is_there
        ratio = (shapes @ ratios + 1e-9) / (shape + 1e-9)
        return np.asarray(np.sign(ratio - 1) * np.sqrt(2 * shape * (ratio - 1 - np.log(ratio)).clip(0)))

    def _coherence(self, symbols: NDArray[np.complex64], reach: int, count: int) -> NDArray[Any]:
        """(segments, lags). It is 0 where the antenna has no samples."""
        length, padded = self._units.shape[1], np.pad(symbols, reach)
        energies = np.convolve(np.abs(padded) ** 2, np.ones(length, np.float32), "valid")
        starts, units = self._starts[:count], self._units[:count, ::-1].conj()
        windows = sliding_window_view(padded, 2 * reach + length)[starts]
        energies = sliding_window_view(energies, 2 * reach + 1)[starts]
        is_there = energies > 1e-6 * energies.max()
        return np.asarray(is_there * np.abs(fftconvolve(windows, units, "valid", axes=1)) ** 2 / (energies + 1e-30))
