"""A fixed set of atoms for each device, laid out for the kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from receiver.arrays import Matrix, Reals
from receiver.detection.kernels.algebra import PADDING
from receiver.detection.kernels.jit import strided

# float32 holds Σ⁻¹ well enough while the block's energy, and each device's, are within these multiples of the
# noise power. A device at the paper's cell edge has 25, and the paper's whole block 2,400.
SINGLE_BLOCK_ENERGY = 2e4
SINGLE_DEVICE_ENERGY = 1e3


@strided("atoms", "columns")
class Layout(NamedTuple):
    """The atoms in one precision."""

    atoms: Matrix  # (devices, atoms of each, rows)
    columns: Matrix  # (length, devices·variants): the waveforms side by side
    energy: Reals  # ‖s‖² of each device
    limit: float  # the largest γ‖s‖² that this precision can hold


class Atoms:
    """From `waveforms`, (devices, variants, length): several variants of each device, or one at several delays."""

    def __init__(self, waveforms: Matrix, max_delay: int) -> None:
        assert waveforms.shape[1] == 1 or max_delay == 0
        self._waveforms, self._max_delay = waveforms, max_delay
        self._layouts: dict[type, Layout] = {}
        self.energy: Reals = np.einsum("nl,nl->n", waveforms[:, 0].conj(), waveforms[:, 0]).real.astype(float)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle would drop the padding that the kernels read."""
        return Atoms, (self._waveforms, self._max_delay)

    def layout(self, dtype: type = np.complex64) -> Layout:
        if dtype not in self._layouts:
            self._layouts[dtype] = self._lay_out(dtype)
        return self._layouts[dtype]

    def solve(self, solver: Callable[..., Any], energy: float, matrices: list[Matrix], *args: object) -> Any:
        """`solver(layout, *matrices, *args)` in the cheapest precision that is right for a block of this energy.

        The first thing that a solver returns is its number of passes, which is 0 if a device passed the limit.
        """
        for dtype in [np.complex64, np.complex128] if energy <= SINGLE_BLOCK_ENERGY else [np.complex128]:
            result = solver(self.layout(dtype), *(np.ascontiguousarray(each, dtype) for each in matrices), *args)
            if result[0]:
                break
        return result

    def _lay_out(self, dtype: type) -> Layout:
        (devices, variants, length), shift = self._waveforms.shape, self._max_delay
        # The delays are views of one zero-padded copy, so the paper's 1,000 atoms take the cache space of 200.
        rows: Matrix = np.zeros((devices, variants, length + 2 * shift + PADDING), dtype)
        rows[:, :, shift : shift + length] = self._waveforms
        strides = rows.strides[0], -rows.itemsize if shift else rows.strides[1], rows.itemsize
        atoms = as_strided(rows[:, :, shift:], (devices, variants + shift, length + shift), strides)
        columns = _aligned_zeros(length, devices * variants, dtype)
        columns[:] = self._waveforms.reshape(-1, length).T
        return Layout(atoms, columns, self.energy, SINGLE_DEVICE_ENERGY if dtype is np.complex64 else np.inf)


def _aligned_zeros(rows: int, columns: int, dtype: type) -> Matrix:
    """`algebra.matrix`, for Python."""
    stride = (columns // PADDING + 1) * PADDING | PADDING
    memory: Matrix = np.zeros(rows * stride + PADDING, dtype)
    skip = -memory.ctypes.data % 64 // memory.itemsize
    return memory[skip : skip + rows * stride].reshape(rows, stride)[:, :columns]
