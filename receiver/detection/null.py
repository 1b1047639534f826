"""The law of r = p/q for a silent device, measured on the block itself."""

import math
from typing import NamedTuple

import numpy as np

from receiver.detection.kernels.algebra import Matrix, energy, matrix, overlap, padded, product, trace
from receiver.detection.kernels.jit import kernel


class Null(NamedTuple):
    """How r is spread for a preamble that had no part in the block or in the fit.

    If the model is right, M·r follows Gamma(M). `mean` and `excess` say how far the block departs from that.
    """

    antennas: int
    delays: int
    mean: float  # below 1 where the fit has soaked up noise; above 1 where it has left signal unexplained
    excess: float  # the variance of r/mean, times M, less 1: above 0 where the antennas are correlated
    trace: float  # tr(Σ⁻¹)
    squares: float  # tr(Σ⁻²)
    spans: tuple[float, ...] = ()  # of each continuous search: its range, times the atom's RMS rate of change

    @classmethod
    def of(cls, x: Matrix, antennas: int, delays: int, spans: tuple[float, ...] = ()) -> "Null":
        """From a fit's X = [Σ⁻¹ | W]."""
        mean, variance, first, second = _moments(x)
        return cls(antennas, delays, max(mean, 1e-30), max(variance * antennas - 1, 0.0), first, second, spans)

    @property
    def noise_scale(self) -> float:
        """One step of Fisher scoring: the noise power changes by (‖W‖² - tr Σ⁻¹)/tr Σ⁻²."""
        return 1 + (self.mean - 1) * self.trace / self.squares

    def line(self, false_alarm: float) -> float:
        """The r that a silent device reaches, anywhere in its search, with this probability."""
        log_none, tries = math.log1p(-false_alarm), float(self.delays)
        height = _quantile(self.antennas, self.excess, -math.expm1(log_none / tries))
        for _ in range(2 if self.spans else 0):
            # Rice's formula: a Gamma field's upward crossings of this height, over its chance of starting above.
            effective = self.antennas / (1 + self.excess)
            crossings = (effective * (height - 1) + 1) / math.sqrt(math.pi * effective * height)
            tries = self.delays * math.prod(1 + span * crossings for span in self.spans)
            height = _quantile(self.antennas, self.excess, -math.expm1(log_none / tries))
        return self.mean * height


def correlation(x: Matrix, factor: Matrix, antennas: int) -> float:
    """How alike the antennas are: the excess spread of the eigenvalues of FᴴΣ⁻¹F, which is 0 if independent."""
    return max(antennas * (_concentration(x, np.ascontiguousarray(factor, x.dtype)) - 1 / len(x)) - 1, 0.0)


@kernel
def _concentration(x: Matrix, factor: Matrix) -> float:
    rows, rank = factor.shape
    own, whitened, gram = matrix(rows, rank, x), matrix(rows, rank, x), matrix(rank, rank, x)
    for i in range(rows):
        for m in range(rank):
            own[i, m] = factor[i, m]
    product(x[:, :rows], own, whitened, False)
    product(own, whitened, gram, False)
    squares = 0.0
    for m in range(rank):
        squares += energy(gram, m, 0)
    return squares / max(trace(gram), 1e-100) ** 2


@kernel
def _moments(x: Matrix) -> tuple[float, float, float, float]:
    """For B = Σ⁻¹ and C = WWᴴ, r = sᴴCs/sᴴBs has the mean μ = tr C/tr B, and r/μ the variance ‖C - μB‖²/(tr C)²."""
    rows = len(x)
    inverse, w = x[:, :rows], x[:, padded(rows) :]
    gram, twice = matrix(w.shape[1], w.shape[1], x), matrix(rows, w.shape[1], x)
    product(w, w, gram, False)
    product(inverse, w, twice, False)
    b, c, bb, cc, cb = trace(inverse), max(trace(gram), 1e-100), 0.0, 0.0, 0.0
    for i in range(rows):
        bb += energy(inverse, i, 0)
        cb += overlap(w, twice, i)
    for m in range(len(gram)):
        cc += energy(gram, m, 0)
    return c / b, cc / c**2 - 2 * cb / (c * b) + bb / b**2, b, bb


@kernel
def _quantile(antennas: int, excess: float, tail: float) -> float:
    """The upper quantile of Σ λ·Exp(1) over the antennas, with Σ λ = 1.

    The excess variance is all put on one λ, which gives the heaviest tail. That tail is the saddlepoint
    approximation of Barndorff-Nielsen, inverted by bisection on the saddlepoint s.
    """
    others = antennas - 1
    top = min((1 + math.sqrt(excess * others)) / antennas, 1.0)
    rest = (1 - top) / max(others, 1)
    low, high, value = 1e-3, 1 / top, 1.0
    for _ in range(20):
        s = (low + high) / 2
        a, b = top / (1 - s * top), rest / (1 - s * rest)
        value = a + others * b
        w = math.sqrt(2 * (s * value + math.log1p(-s * top) + others * math.log1p(-s * rest)))
        u = s * math.sqrt(a * a + others * b * b)
        if math.erfc((w + math.log(u / w) / w) / math.sqrt(2)) / 2 > tail:
            low = s
        else:
            high = s
    return value
