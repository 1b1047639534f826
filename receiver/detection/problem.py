"""What every method is given, and what it returns. Inside a method the noise power is 1."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from receiver.detection.kernels.algebra import PADDING, Integers, Matrix, Reals, matrix
from receiver.detection.kernels.jit import kernel, strided

TOLERANCE = 1e-3  # the paper's δ: a sweep that gains no more than this is the last
MAX_SWEEPS = 500

# float32 holds Σ⁻¹ well enough while the block's energy, and each device's, are within these multiples of the
# noise power. A device at the paper's cell edge has 25, and the paper's whole block 2,400.
SINGLE_BLOCK_ENERGY = 2e4
SINGLE_DEVICE_ENERGY = 1e3


class Fit(NamedTuple):
    """For each device, its one hypothesis."""

    power: Reals  # γ; 0 where it is silent
    delay: Integers
    ratio: Reals  # r = p/q, both taken with the device out of Σ
    x: Matrix  # [Σ⁻¹ | Σ⁻¹F]
    sweeps: int
    probability: Reals | None = None  # of being active, where the method has a prior

    def gamma(self, delays: int) -> Reals:
        """The powers as (devices, delays)."""
        gamma = np.zeros((len(self.power), delays))
        gamma[np.arange(len(gamma)), self.delay] = self.power
        return gamma


def right_part(x: Matrix) -> Matrix:
    """W of X = [Σ⁻¹ | W]. For Python, which cannot call `padded`."""
    return x[:, len(x) + -len(x) % PADDING :]


@strided("atoms", "columns")
class Dictionary(NamedTuple):
    """The preambles in one precision, laid out for the kernels."""

    atoms: Matrix  # (devices, max_delay + 1, length + max_delay): every preamble at every delay
    columns: Matrix  # (length, devices)
    energy: Reals  # ‖s‖² of each device
    limit: float  # the largest γ‖s‖² that this precision can hold
    without_dc: bool  # the constant is projected out of the block, so Σ⁻¹ must be blind to it too


class Atoms:
    """A cell's dictionary, in both precisions."""

    def __init__(self, preambles: NDArray[np.complex128], max_delay: int, without_dc: bool = False) -> None:
        self._preambles, self._max_delay, self.without_dc = preambles, max_delay, without_dc
        self.devices, self.delays = len(preambles), max_delay + 1
        self.energy: Reals = np.einsum("nl,nl->n", preambles.conj(), preambles).real.copy()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle would drop the padding that the kernels read."""
        return Atoms, (self._preambles, self._max_delay, self.without_dc)

    def subset(self, devices: Integers) -> "Atoms":
        return Atoms(self._preambles[devices], self._max_delay, self.without_dc)

    def like(self, x: Matrix) -> Dictionary:
        """The dictionary in the precision of `x`."""
        return self.single if x.dtype == np.complex64 else self.double

    @cached_property
    def single(self) -> Dictionary:
        return self._dictionary(np.complex64, SINGLE_DEVICE_ENERGY)

    @cached_property
    def double(self) -> Dictionary:
        return self._dictionary(np.complex128, np.inf)

    def solve(self, solver: Callable[..., tuple[Any, ...]], factor: Matrix, *args: object) -> Fit:
        """Run `solver(dictionary, factor, *args)` in the cheapest precision that is right.

        A solver gives up, with 0 sweeps, when a device's energy passes the dictionary's limit.
        """
        if np.vdot(factor, factor).real <= SINGLE_BLOCK_ENERGY:
            fit = Fit(*solver(self.single, np.ascontiguousarray(factor, np.complex64), *args))
            if fit.sweeps:
                return fit
        return Fit(*solver(self.double, np.ascontiguousarray(factor, np.complex128), *args))

    def _dictionary(self, dtype: type, limit: float) -> Dictionary:
        (devices, length), shift = self._preambles.shape, self._max_delay
        # The delays are views of one zero-padded copy, so the paper's 1,000 atoms take the cache space of 200.
        rows: Matrix = np.zeros((devices, length + 2 * shift + PADDING), dtype)
        rows[:, shift : shift + length] = self._preambles
        strides = rows.strides[0], -rows.itemsize, rows.itemsize
        atoms = as_strided(rows[:, shift:], (devices, shift + 1, length + shift), strides)
        columns = zeros(length, devices, np.empty(0, dtype))
        columns[:] = self._preambles.T
        return Dictionary(atoms, columns, self.energy, limit, self.without_dc)


@kernel
def zeros(rows: int, columns: int, like: Matrix) -> Matrix:
    return matrix(rows, columns, like)
