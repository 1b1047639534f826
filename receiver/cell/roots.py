"""Preambles that are cyclic shifts of one root, so that one correlation serves them all."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Roots(NamedTuple):
    """But for a phase, device n's preamble is `sequences[of[n]]` delayed cyclically by `shifts[n]` symbols."""

    sequences: NDArray[np.complex128]
    of: NDArray[np.int64]
    shifts: NDArray[np.int64]


def roots_of(preambles: NDArray[np.complex128]) -> Roots:
    """Only neighbouring devices are compared. A preamble that is no shift of the one before is a root."""
    spectra, energy = np.fft.fft(preambles), np.sum(np.abs(preambles) ** 2, axis=1)
    overlaps = np.abs(np.fft.ifft(spectra[1:] * spectra[:-1].conj()))
    is_root = np.append(True, 2 * overlaps.max(axis=1) < (1 - 1e-9) * (energy[1:] + energy[:-1]))
    of, shifts = np.cumsum(is_root) - 1, np.append(0, np.cumsum(overlaps.argmax(axis=1)))
    return Roots(preambles[is_root], of, (shifts - shifts[is_root][of]) % preambles.shape[1])
