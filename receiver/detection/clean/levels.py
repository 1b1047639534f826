"""A background that is not white and steady. Each frequency and each row is weighted down by its level.

The block and the atoms are weighted alike, so the model still holds, and its noise is white again.
"""

import math
from functools import cache
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft

from receiver.arrays import Integers, Matrix, Reals

CHANCE = 1e-4  # That a test finds interference in a clean block.
_CELLS = 24  # A stretch is sought between so many edges. The search within each part then refines them.
_NARROWEST = 4  # A stretch of fewer rows or frequencies is an impulse or a tone, which is projected out.
_CONTRAST = 1.5  # A smaller step in the level costs under 0.2 dB, and the threshold allows for it.
_FLOOR = 0.25  # The quantile of the levels that counts as the noise. A notch under it may lack the signal too.

Family = Literal["tone", "impulse"]


class Weights(NamedTuple):
    """Amplitudes, which are 1 where the background is only noise. As a matrix T, frequency acts first."""

    by_frequency: Reals  # (rows,), in the order of an FFT
    by_row: Reals  # (rows,)

    @classmethod
    def even(cls, rows: int) -> "Weights":
        return cls(np.ones(rows), np.ones(rows))

    def of(self, family: Family) -> Reals:
        return self.by_frequency if family == "tone" else self.by_row

    def times(self, waveforms: Matrix) -> Matrix:
        """T times each of these, (..., rows)."""
        return _scaled(_filtered(waveforms, self.by_frequency), self.by_row)

    def adjoint_times(self, waveforms: Matrix) -> Matrix:
        return _filtered(_scaled(waveforms, self.by_row), self.by_frequency)

    def undone(self, waveforms: Matrix) -> Matrix:
        return _filtered(_scaled(waveforms, 1 / self.by_row), 1 / self.by_frequency)

    def mean(self, exponent: int) -> float:
        """Of that power of them. For 2, it is the share of a white waveform's energy that they leave."""
        return float(np.mean(self.by_frequency**exponent) * np.mean(self.by_row**exponent))

    def refined(self, family: Family, levels: Reals) -> "Weights | None":
        """For these levels of what was already weighted. None if that changes too little."""
        levels = levels / self.of(family) ** 2
        new = np.sqrt(np.quantile(levels, _FLOOR) / levels).clip(max=1)
        change = (new / self.of(family)) ** 2
        if change.max() < _CONTRAST * change.min():
            return None
        return self._replace(by_frequency=new) if family == "tone" else self._replace(by_row=new)


def _scaled(waveforms: Matrix, gains: Reals) -> Matrix:
    return np.ascontiguousarray(waveforms * gains.astype(waveforms.real.dtype))


def _filtered(waveforms: Matrix, gains: Reals) -> Matrix:
    return waveforms if gains.min() == 1 else np.asarray(fft.ifft(_scaled(fft.fft(waveforms), gains)))


def stepped(p: Reals, q: Reals, shape: float) -> Reals:
    """The level p/q, as steps between the stretches in which it differs: circular binary segmentation.

    Each p is its level times its q times a Gamma variable, whose shape is `shape` times q.
    """
    if not (found := stretch(p, q, shape)):
        return np.full(len(p), max(p.sum() / q.sum(), 1e-30))
    edges = np.unique([0, *found, len(p)])
    return np.concatenate([stepped(p[a:b], q[a:b], shape) for a, b in pairwise(edges)])


def stretch(p: Reals, q: Reals, shape: float) -> tuple[int, int] | None:
    """The start and the stop of the stretch whose level differs most from the rest's, if that is no chance."""
    if len(p) < 2 * _NARROWEST:
        return None
    starts, stops = _stretches(len(p))
    sums = np.zeros((2, len(p) + 1))
    np.cumsum((p, q), axis=1, out=sums[:, 1:])
    inside = sums.take(stops, axis=1) - sums.take(starts, axis=1)
    outside = sums[:, -1:] - inside
    within, beside = np.log(inside[0] / inside[1] + 1e-30), np.log(outside[0] / outside[1] + 1e-30)
    costs = inside[1] * within + outside[1] * beside
    best = costs.argmin()
    evidence = shape * (sums[1, -1] * math.log(sums[0, -1] / sums[1, -1] + 1e-30) - costs[best])
    is_step = evidence > math.log(_CELLS / CHANCE) and abs(within[best] - beside[best]) > math.log(_CONTRAST)
    return (starts[best], stops[best]) if is_step else None


@cache
def _stretches(count: int) -> tuple[Integers, Integers]:
    edges = np.linspace(0, count, min(_CELLS, count // _NARROWEST) + 1).round().astype(int)
    starts, stops = edges[:-1][np.array(np.triu_indices(len(edges) - 1, 1))]
    return starts, stops
