"""What a fit leaves of a block, and the null law that follows from it."""

from typing import NamedTuple

import numpy as np

from receiver.arrays import Matrix
from receiver.detection.kernels.quantile import quantile


class Extent(NamedTuple):
    """How widely one device is searched for."""

    delays: int  # that are tried one by one
    # For delay and frequency, where they are continuous: the range, times an atom's RMS rate of change along it.
    spans: tuple[float, float] = (0.0, 0.0)

    def height(self, rate: float, antennas: int, excess: float) -> float:
        """The r/mean that a silent device reaches with this probability, anywhere in its search."""
        return quantile(antennas, float(excess), rate, float(self.delays), *self.spans)


class Residual(NamedTuple):
    """W = Σ⁻¹F, where FFᴴ is the sample covariance, and both are in units of the noise in Σ.

    An atom s has the *ratio* r = ‖sᴴW‖²/sᴴΣ⁻¹s. If the model is right and s had no part in the block, M·r follows
    Gamma(M) for M antennas: that is the *null law*. `mean` and `excess` say how far this block departs from it.
    """

    w: Matrix  # (rows, columns of F)
    gram: Matrix  # WᴴW
    antennas: int
    mean: float  # of r. Below 1 where the fit has absorbed noise, and above 1 where it has left signal unexplained
    excess: float  # the variance of r/mean, times M, less 1. Above 0 where what is left is alike at the antennas
    trace: float  # tr(Σ⁻¹)
    squares: float  # tr(Σ⁻²)
    share: float = 1.0  # of the block's dimensions, in which the law was measured. The traces are scaled up to all

    @classmethod
    def of(cls, w: Matrix, antennas: int, trace: float, squares: float, through: float) -> "Residual":
        """`through` is tr(WᴴΣ⁻¹W).

        With C = WWᴴ, r has the mean μ = tr C/tr Σ⁻¹, and r/μ the variance ‖C - μΣ⁻¹‖²/(tr C)².
        """
        if not abs(trace) + abs(squares) + abs(through) < 1e100:
            raise FloatingPointError
        gram, trace = (w.conj().T @ w).astype(complex), max(trace, 1e-12)
        squares = min(max(squares, trace**2 / len(w)), trace**2)  # its bounds, which rounding can cross
        total = max(float(gram.trace().real), 1e-100)
        variance = float(np.vdot(gram, gram).real) / total**2 - 2 * through / (total * trace) + squares / trace**2
        excess = min(max(variance * antennas - 1, 0.0), antennas - 1)
        return cls(w, gram, antennas, max(total / trace, 1e-30), excess, trace, squares)

    @classmethod
    def under(cls, inverse: Matrix, w: Matrix, antennas: int) -> "Residual":
        """From Σ⁻¹ itself."""
        inverse, w = np.ascontiguousarray(inverse), np.ascontiguousarray(w)
        traces = inverse.trace(), np.vdot(inverse, inverse), np.vdot(w, inverse @ w)
        return cls.of(w, antennas, *(float(each.real) for each in traces))

    @property
    def mean_inverse(self) -> float:
        """tr(Σ⁻¹)/rows: the mean q = sᴴΣ⁻¹s of an atom of unit energy that is not in Σ."""
        return self.trace / len(self.w)

    @property
    def rows(self) -> float:
        """How many rows' worth of room the devices have."""
        return self.share * len(self.w)

    @property
    def free_rows(self) -> float:
        """How many rows' worth of noise the fit has left."""
        return self.share * self.trace**2 / self.squares

    @property
    def noise_scale(self) -> float:
        """The noise power that the block suggests, over the one in Σ: one step of Fisher scoring."""
        return 1 + (self.mean - 1) * self.trace / self.squares

    def threshold(self, rate: float, extent: Extent) -> float:
        """The r that a silent device reaches with this probability, anywhere in its search."""
        return self.mean * extent.height(rate, self.antennas, self.excess)

    def correlation(self, factor: Matrix) -> float:
        """How alike the antennas are: the excess spread of the eigenvalues of FᴴΣ⁻¹F, which is 0 if independent."""
        whitened = factor.conj().T @ self.w
        spread = float(np.vdot(whitened, whitened).real) / max(float(whitened.trace().real), 1e-100) ** 2
        return min(max(self.antennas * (spread - 1 / len(factor)) - 1, 0.0), self.antennas - 1)
