"""The matched filter: from the samples around a block to its symbols.

Where offsets are wide it is matched to no device: it passes the whole band, and gives several rows a symbol.
"""

import math
from fractions import Fraction
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.cell import Cell, pulse
from receiver.framing import band

_PHASES = 256  # in a symbol, at least, to which a block's start is rounded


def margin(cell: Cell) -> int:
    """Samples on each side of a block that the filter reads."""
    radio = cell.radio
    if radio.samples_per_symbol == 1 and not cell.prefix:
        return 0
    return 2 if cell.cycle.cyclic else math.ceil(pulse.reach(radio.filter_rolloff) * _step(cell))


def _step(cell: Cell) -> float:
    """Samples from one row to the next."""
    return cell.radio.samples_per_symbol / cell.radio.rows_per_symbol


def symbols(cell: Cell, window: NDArray[Any], start: Fraction | float, count: int, index: int = 0) -> NDArray[Any]:
    """The rows of `count` symbols, the first at the position `start` of `window`, which must hold the margins.

    Each output is the pulse, centred on its own time, times the samples. So one step filters, resamples and
    decimates, and it has no state that chunking could disturb. `index` is that of the window's first sample in
    its stream, which keeps the phase of `radio.shift_hz` continuous over chunks and gaps.
    """
    step, reach, rows = _step(cell), margin(cell), count * cell.radio.rows_per_symbol
    if not reach:
        return _tuned(cell, window[round(start) :][:rows], index + round(start)).copy()
    if cell.cycle.cyclic:
        return band.symbols(cell, _tuned(cell, window, index), float(start), rows)
    phases = math.ceil(_PHASES / step)
    whole, phase = divmod(round(start * phases), phases)
    weights = _weights(step, cell.radio.filter_rolloff, rows, phase / phases, reach)
    part = _tuned(cell, window[whole - reach :][: weights.shape[1]], index + whole - reach)
    parts = np.ascontiguousarray(part, np.complex128).view(np.float64)
    return np.asarray(weights @ parts).view(np.complex128)


def _tuned(cell: Cell, samples: NDArray[Any], index: int) -> NDArray[Any]:
    """Move the cell's band to 0 Hz."""
    radio = cell.radio
    if not (radio.shift_hz and radio.sample_rate):
        return samples
    cycles = Fraction(radio.shift_hz) / Fraction(radio.sample_rate)  # exact, so that no index is too large
    phases = float(cycles * index % 1) + float(cycles) * np.arange(len(samples))
    with np.errstate(invalid="ignore"):  # a block that is not finite is reported as such
        return np.asarray(samples * np.exp(-2j * np.pi * phases)[:, None])


@lru_cache(16)
def _weights(step: float, rolloff: float, rows: int, phase: float, margin: int) -> Any:
    """Each row has unit energy, so white noise keeps its power, and all pass a constant alike."""
    from scipy import sparse

    centres = margin + phase + step * np.arange(rows)[:, None]
    wholes, offsets = np.floor(centres + 1e-9), np.arange(1 - margin, margin)
    parts, of_row = np.unique((centres - wholes).ravel().round(12), return_inverse=True)  # most steps have few
    columns = wholes.astype(int) + offsets
    # Where the samples have no room for the root's slopes, the whole raised cosine interpolates between them.
    shape = pulse.root_raised_cosine if step > 1 + rolloff - 1e-9 else pulse.raised_cosine
    taps = shape((offsets - parts[:, None]) / step, rolloff)[of_row] / math.sqrt(step)
    taps += (taps.sum(axis=1).mean() - taps.sum(axis=1, keepdims=True)) / taps.shape[1]
    return sparse.csr_array((taps.ravel(), columns.ravel(), taps.shape[1] * np.arange(rows + 1)))
