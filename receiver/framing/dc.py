"""A radio's DC offset, which must be taken out before a stream is tuned, or it would become a tone."""

from collections import deque
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.cell import Cell

_BLOCKS = 64


class DcOffset:
    """The mean of many blocks, because one block's mean holds some of its devices too. A step starts it afresh."""

    def __init__(self, cell: Cell) -> None:
        self.value: NDArray[Any] = np.zeros(cell.antennas, complex)
        self._step = cell.radio.samples_per_symbol
        self._means: deque[NDArray[Any]] = deque(maxlen=_BLOCKS)

    def add(self, samples: NDArray[Any]) -> None:
        """Take the samples around one block."""
        if not (np.isfinite(samples) & (samples != 0)).all():
            samples = samples[np.isfinite(samples).all(axis=1) & samples.any(axis=1)]
        if len(samples):
            mean = samples.mean(axis=0, dtype=complex)
            rest = samples - mean
            chance = np.vdot(rest, rest).real * self._step / len(samples) ** 2
            if np.sum(np.abs(mean - self.value) ** 2) > 12 * chance:
                self._means.clear()
            self._means.append(mean)
            self.value = np.mean(self._means, axis=0)

    def removed_from(self, window: NDArray[Any]) -> NDArray[Any]:
        """Zeros stay as they are, so that their block is reported as invalid."""
        return window - self.value if window.any() else window
