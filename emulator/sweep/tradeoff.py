"""Misses against false alarms as a method's threshold moves: its ROC, from the scores that it gave the devices."""

import base64
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Reals
from receiver.rate import Rate

_MOST_SILENT = 200  # The highest scores of a block's silent devices that are kept, so that a journal stays small.
_STEPS = 120  # A curve has this many thresholds for the false alarms, and as many for the misses.
_LEAST_FALSE_ALARMS = 10  # Fewer do not place a threshold.
_RESAMPLINGS = 400  # These put 10 beyond each end of an interval.


def packed(blocks: Sequence[tuple[Reals, Reals]]) -> str:
    """Each block's scores of its active and of its silent devices, as a journal stores them. -∞ is left out."""
    active = [each[each > -np.inf] for each, _ in blocks]
    silent = [np.sort(each[each > -np.inf])[-_MOST_SILENT:] for _, each in blocks]
    file = io.BytesIO()
    np.save(file, np.array([len(each) for each in active + silent], np.int32))
    np.save(file, np.concatenate(active + silent))
    return base64.b64encode(file.getvalue()).decode()


def unpacked(text: str) -> list[tuple[Reals, Reals]]:
    file = io.BytesIO(base64.b64decode(text))
    counts = np.load(file)
    parts = np.split(np.load(file), np.cumsum(counts)[:-1])
    return list(zip(parts[: len(parts) // 2], parts[len(parts) // 2 :], strict=True))


class Tradeoff:
    """From each block's scores, and its numbers of active and of silent devices.

    `curve` has rows of (false-alarm rate, miss rate), as the threshold falls. `misses` has the miss rate at each
    of the false-alarm `rates`, with the threshold set in hindsight, or None where too few blocks place it.
    """

    def __init__(
        self, blocks: Sequence[tuple[Reals, Reals]], active: NDArray[Any], silent: NDArray[Any], rates: list[float]
    ) -> None:
        self.curve: Reals = np.empty((0, 2))
        self.misses: list[Rate | None] = [None] * len(rates)
        if not (active.sum() and silent.sum()):
            return
        of_active, of_silent = zip(*blocks, strict=True)
        thresholds = _thresholds(of_active, of_silent, [rate * silent.sum() for rate in rates])
        self._active, self._silent = active, silent
        self._missed = active[:, None] - _reaching(of_active, thresholds)
        self._declared = _reaching(of_silent, thresholds)
        (x,), (y,) = self._curves(np.ones((1, len(blocks))))
        self.curve = np.column_stack([x, y])[np.append(True, (np.diff(x) != 0) | (np.diff(y) != 0))]

        # Whole blocks are drawn again, so the interval holds the doubt in the threshold too.
        repeats = np.random.default_rng(0).multinomial(len(blocks), [1 / len(blocks)] * len(blocks), _RESAMPLINGS)
        resampled = list(zip(*self._curves(repeats.astype(float)), strict=True))
        for i, rate in enumerate(rates):
            if rate * silent.sum() >= _LEAST_FALSE_ALARMS and (rate <= x[-1] or not _cuts(of_silent)):
                self.misses[i] = self._miss_at(rate, x, resampled)

    def _curves(self, repeats: Reals) -> tuple[Reals, Reals]:
        """The false-alarm and miss rates at each threshold, for each row of weights of the blocks."""
        silent, active = ((repeats @ each).clip(1)[:, None] for each in (self._silent, self._active))
        return repeats @ self._declared / silent, repeats @ self._missed / active

    def _miss_at(self, rate: float, x: Reals, resampled: list[tuple[Reals, Reals]]) -> Rate:
        """Between two thresholds, a test takes either at random. Resampling cannot bound a count near 0."""
        step = float(np.interp(rate, x, np.arange(len(x))))
        before, after = self._missed[:, int(step)], self._missed[:, int(np.ceil(step))]
        missed = before + step % 1 * (after - before)
        fixed = Rate.over_blocks(missed, self._active)
        low, high = np.quantile([np.interp(rate, *curve) for curve in resampled], [0.025, 0.975]).tolist()
        return Rate(round(missed.sum()), fixed.trials, min(low, fixed.low), max(high, fixed.high))


def _cuts(silent: Sequence[Reals]) -> list[float]:
    """The lowest kept score of each block that may have had more."""
    return [each[0] for each in silent if len(each) == _MOST_SILENT]


def _thresholds(active: Sequence[Reals], silent: Sequence[Reals], counts: list[float]) -> Reals:
    """Falling from ∞: at these counts of false alarms, at 0, and evenly in the logarithm of each kind of error."""

    def spaced(ordered: Reals, ranks: list[float]) -> Reals:
        places = np.append(np.geomspace(1, len(ordered) + 1, _STEPS) - 1, ranks).astype(int)
        return np.asarray(ordered[places[places < len(ordered)]], float)

    rising, falling = np.sort(np.concatenate(active)), np.sort(np.concatenate(silent))[::-1]
    steps = spaced(falling, [*counts, max(len(falling) - 1, 0)])
    every = np.unique(np.concatenate([steps, np.nextafter(steps, np.inf), spaced(rising, []), [0, np.inf]]))
    return every[every >= max(_cuts(silent), default=-np.inf)][::-1]


def _reaching(blocks: Sequence[Reals], thresholds: Reals) -> NDArray[Any]:
    """(blocks, thresholds): how many scores reach each."""
    return np.array([len(each) - np.sort(each).astype(float).searchsorted(thresholds) for each in blocks])
