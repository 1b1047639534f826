"""What every method is given, and what it returns. Inside a method the noise power is 1."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from receiver.detection.kernels.algebra import PADDING, Integers, Matrix, Reals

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
    sweeps: int


class Atoms:
    """Every preamble at every delay: (devices, max_delay + 1, length + max_delay), in both precisions.

    The delays are views of one zero-padded copy, so the paper's 1,000 atoms take the cache space of 200.
    """

    def __init__(self, preambles: NDArray[np.complex128], max_delay: int) -> None:
        self.single = _delayed(preambles.astype(np.complex64), max_delay)
        self.double = _delayed(preambles, max_delay)
        self.energy: Reals = np.sum(np.abs(preambles) ** 2, axis=1)

    def solve(self, solver: Callable[..., tuple[Any, ...]], factor: Matrix, *args: object) -> Fit:
        """Run `solver(atoms, energy, factor, limit, *args)` in the cheapest precision that is right.

        A solver gives up, with 0 sweeps, when a device's energy passes `limit`.
        """
        if np.vdot(factor, factor).real <= SINGLE_BLOCK_ENERGY:
            single = np.ascontiguousarray(factor, np.complex64)
            fit = Fit(*solver(self.single, self.energy, single, SINGLE_DEVICE_ENERGY, *args))
            if fit.sweeps:
                return fit
        double = np.ascontiguousarray(factor, np.complex128)
        return Fit(*solver(self.double, self.energy, double, np.inf, *args))


def _delayed(preambles: Matrix, max_delay: int) -> Matrix:
    devices, length = preambles.shape
    store = np.zeros((devices, length + 2 * max_delay + PADDING), preambles.dtype)
    store[:, max_delay : max_delay + length] = preambles
    row, item = store.strides
    return as_strided(store[:, max_delay:], (devices, max_delay + 1, length + max_delay), (row, -item, item))
