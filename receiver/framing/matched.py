"""The matched filter: from the samples around a block to its symbols."""

import math
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.cell import Cell, pulse

_PHASES = 256  # in a symbol, at least, to which a block's start is rounded


def margin(cell: Cell) -> int:
    """Samples on each side of a block that the filter reads."""
    step = cell.radio.samples_per_symbol
    return 0 if step == 1 else math.ceil(pulse.reach(cell.radio.rolloff) * step)


def symbols(cell: Cell, window: NDArray[Any], start: Fraction | float, rows: int) -> NDArray[Any]:
    """`rows` outputs a symbol apart, the first at the position `start` of `window`, which must hold the margins.

    Each output is the pulse, centred on its own time, times the samples. So one step filters, resamples and
    decimates, and it has no state that chunking could disturb.
    """
    step = cell.radio.samples_per_symbol
    if step == 1:
        return window[round(start) :][:rows].copy()
    phases = math.ceil(_PHASES / step)
    whole, phase = divmod(round(start * phases), phases)
    weights = _weights(step, cell.radio.rolloff, rows, phase / phases, margin(cell))
    part = window[whole - margin(cell) :][: weights.shape[1]]
    parts = np.ascontiguousarray(part, np.complex128).view(np.float64)
    return np.asarray(weights @ parts).view(np.complex128)


@lru_cache(16)
def _weights(step: float, rolloff: float, rows: int, phase: float, margin: int) -> Any:
    """Each row has unit energy, so white noise keeps its power, and all pass a constant alike."""
    from scipy import sparse

    centres = margin + phase + step * np.arange(rows)[:, None]
    columns = np.floor(centres + 1e-9).astype(int) + np.arange(1 - margin, margin)
    taps = pulse.root_raised_cosine((columns - centres) / step, rolloff) / math.sqrt(step)
    taps += (taps.sum(axis=1).mean() - taps.sum(axis=1, keepdims=True)) / taps.shape[1]
    return sparse.csr_array((taps.ravel(), columns.ravel(), taps.shape[1] * np.arange(rows + 1)))
