"""The screen of waveforms at whole delays: directly, or by FFT, whose cost hardly grows with the delays."""

import math
from functools import cached_property

import numpy as np
from scipy import fft

from receiver.arrays import Matrix, Reals
from receiver.detection.kernels import screen
from receiver.detection.kernels.atoms import Atoms

_AT_ONCE = 2**15  # numbers in one batch of transforms, so that it stays in the cache
_STEP_COST = 6  # of one of an FFT's n·log₂n steps, in multiplications of the direct screen


class Correlation:
    """‖sᴴW‖² of each of some `waveforms`, (waveforms, length), at the delays from 0 to `delays` - 1."""

    def __init__(self, waveforms: Matrix, delays: int) -> None:
        self._waveforms, self._size = waveforms.astype(np.complex64), _size(waveforms.shape[1] + delays - 1)
        self.delays = delays

    @cached_property
    def _filters(self) -> Matrix:
        return np.asarray(fft.fft(self._waveforms, self._size).conj()[:, None] / np.float32(self._size))

    @cached_property
    def _atoms(self) -> Atoms:
        return Atoms(self._waveforms[:, None], self.delays - 1)

    def energies(self, columns: Matrix) -> Reals:
        """(..., waveforms, delays), from W's columns, (..., columns, length + delays - 1)."""
        if not is_cheaper(self._waveforms.shape[1], self.delays, columns.shape[-2]):
            each = np.ascontiguousarray(columns.reshape(-1, *columns.shape[-2:]).swapaxes(1, 2), np.complex64)
            direct = np.array([screen.energies(self._atoms.layout(), w) for w in each])
            return direct.reshape(*columns.shape[:-2], -1, self.delays)
        spectra = fft.fft(columns.astype(np.complex64, copy=False), self._size)[..., None, :, :]
        out: Reals = np.empty((*columns.shape[:-2], len(self._filters), self.delays), np.float32)
        batch = max(_AT_ONCE // spectra.size, 1)
        for first in range(0, len(self._filters), batch):
            products = self._filters[first : first + batch] * spectra
            parts = fft.ifft(products, norm="forward", overwrite_x=True)[..., : self.delays].view(np.float32)
            squares = np.einsum("...mk,...mk->...k", parts, parts)
            np.add(squares[..., ::2], squares[..., 1::2], out=out[..., first : first + batch, :])
        return out


def is_cheaper(length: int, delays: int, columns: int) -> bool:
    """Than the direct screen, which passes over W's columns, or over half of WWᴴ."""
    size = _size(length + delays - 1)
    return _STEP_COST * size * math.log2(size) * columns < length * delays * min(columns, length / 2)


def _size(rows: int) -> int:
    return int(fft.next_fast_len(rows, real=True))
