"""The front-end for cyclic preambles: from samples at any rate to a block's symbols, through their spectrum.

One transform covers all the repetitions, so the bins between the subcarriers keep what a frequency offset puts
there. Whatever lies beside the band is dropped.
"""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.cell import Cell, pulse


def symbols(cell: Cell, window: NDArray[Any], start: float, rows: int) -> NDArray[np.complex128]:
    """`rows` symbols from behind the prefix of a block that starts at the position `start` of `window`.

    White noise keeps its power.
    """
    from scipy import fft

    step = cell.radio.samples_per_symbol
    first, late = divmod(start + float(cell.prefix) * step + 1e-6, 1)
    count, bins, gains, transform = _plan(step, cell.radio.rolloff, rows)
    turns = gains * np.exp(2j * np.pi * bins * ((late - 1e-6) / (rows * step)))
    with np.errstate(invalid="ignore"):  # a block that is not finite is reported as such
        spectrum = transform(np.asarray(window[int(first) :][:count].T, np.complex128)) * turns
        folded = np.zeros((len(spectrum), 3 * rows), np.complex128)
        folded[:, rows + bins[0] : rows + bins[-1] + 1] = spectrum
        return np.ascontiguousarray(fft.ifft(folded.reshape(-1, 3, rows).sum(axis=1)).T)


@lru_cache(16)
def _plan(step: float, rolloff: float, rows: int) -> tuple[int, NDArray[Any], NDArray[Any], Callable[..., Any]]:
    """The samples to read, the bins that the pulse reaches, their gains, and the transform to those bins."""
    span, top = rows * step, math.floor(rows * (1 + rolloff) / 2)
    bins, count = np.arange(-top, top + 1), math.ceil(span - 1e-6)
    gains = pulse.spectrum(bins / rows, rolloff)
    gains = np.sqrt(gains / step) if step > 1 else gains  # at one sample a symbol, both ends are one bin
    if count - span < 1e-6:
        return count, bins, gains, partial(_whole_bins, bins)
    from scipy.signal import CZT

    weights = np.append(np.ones(count - 1), span % 1)  # the last sample lies only in part within the block
    transform = CZT(count, len(bins), np.exp(-2j * np.pi / span), np.exp(-2j * np.pi * top / span))
    return count, bins, gains, lambda samples: transform(samples * weights)


def _whole_bins(bins: NDArray[Any], samples: NDArray[Any]) -> NDArray[Any]:
    from scipy import fft

    return np.asarray(fft.fft(samples).take(bins, axis=1))
