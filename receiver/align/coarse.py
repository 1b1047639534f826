"""A first guess, from correlating every preamble at every lag of a period."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from receiver.align.capture import Capture

_LAGS = 850  # over all the periods that are correlated, unless one has more
_CLEAR = 15.0  # standard deviations, from which the search in frequency need not go far past its best


class Guess(NamedTuple):
    block: int  # the period of the capture for which it holds
    start: float  # of that period's block, in samples from the period's start
    frequency: float  # cycles a symbol
    contrast: float  # standard deviations by which it stands over the other starts


def guesses(capture: Capture, most_frequency: float) -> Iterator[Guess]:
    """From the loudest periods, where traffic is likeliest. Then from the first, in case an interferer was loud."""
    cell = capture.cell
    count = min(math.ceil(_LAGS * cell.radio.samples_per_symbol / cell.period), 8)
    starts = (np.arange(capture.periods) * cell.period).astype(int)
    energy = np.add.reduceat(np.sum(np.abs(capture.samples) ** 2, axis=1), starts)
    near = np.flatnonzero(np.abs(np.arange(len(energy)) - energy.argmax()) <= count)
    loudest, first = np.sort(near[np.argsort(-energy[near])][:count]), np.arange(min(count, len(energy)))
    yield _guess(capture, loudest, most_frequency)
    if not np.array_equal(loudest, first):
        yield _guess(capture, first, most_frequency)


def _guess(capture: Capture, blocks: NDArray[np.int64], most_frequency: float) -> Guess:
    cell, step = capture.cell, capture.cell.radio.samples_per_symbol
    phases, lags = 1 if step == 1 else 2, math.ceil(cell.period / step)
    width, reach = cell.max_delay * phases + 1, math.ceil(2 * most_frequency * cell.length)
    unit = (cell.preambles / np.linalg.norm(cell.preambles, axis=1, keepdims=True)).conj().T.astype(np.complex64)
    best, top, patience = Guess(0, 0, 0, 0), -math.inf, 2 / cell.length + cell.radio.max_frequency_offset
    for frequency in sorted(np.arange(-reach, reach + 1) / (2 * cell.length), key=abs):
        if best.contrast > _CLEAR and abs(frequency) > abs(best.frequency) + patience:
            break
        evidence = np.zeros((lags, phases))
        for block in blocks:
            for phase in range(phases):
                start = block * cell.period + phase * step / phases
                evidence[:, phase] += _evidence(unit, capture.symbols(start, lags + cell.length - 1, frequency))
        line = evidence.ravel()
        middle = np.median(line)
        # The taper centres the window on the devices, where they do not fill it.
        taper = 1 - 0.05 * np.linspace(-1, 1, width) ** 2
        sums = sliding_window_view(np.resize(line - middle, len(line) + width - 1), width) @ taper
        if sums.max() > top:
            deviation = 1.48 * np.median(np.abs(line - middle)) * math.sqrt(width * phases) + 1e-12
            top = sums.max()
            best = Guess(int(np.median(blocks)), sums.argmax() * step / phases, frequency, top / deviation)
    return best


def _evidence(unit: NDArray[np.complex64], symbols: NDArray[Any]) -> NDArray[np.float64]:
    """At each lag, the devices' log-likelihood ratios against white noise, added up.

    `unit` has a column for each preamble, conjugated and of unit energy.
    """
    alike = (symbols / (symbols.std(axis=0) + 1e-20)).astype(np.complex64)
    windows, evidence = sliding_window_view(alike, len(unit), axis=0), []
    for part in np.array_split(windows, math.ceil(windows.size * unit.shape[1] / 5e7)):
        matches = np.abs(part.reshape(-1, len(unit)) @ unit).reshape(*part.shape[:2], -1) ** 2
        # Against each symbol's own power, so that the edge of a burst does not pass for a preamble.
        expected = np.sum(np.abs(part) ** 2, axis=1) @ np.abs(unit) ** 2
        ratio = (matches.sum(axis=1) / (expected + 1e-20)).clip(1)
        evidence.append(np.sum(ratio - 1 - np.log(ratio), axis=1))
    return np.concatenate(evidence, dtype=np.float64)
