"""Clipping, which shows only before the matched filter."""

import numpy as np

from receiver.framing import Block

_LEAST_SHARE = 0.01


def clipped_antennas(block: Block) -> tuple[int, ...]:
    """Those whose real and imaginary parts pile up at their largest value."""
    samples = block.samples if block.unfiltered is None else block.unfiltered
    parts = np.abs(np.concatenate([samples.real.T, samples.imag.T], axis=1))
    peak = parts.max(axis=1, keepdims=True)
    piled = np.flatnonzero((parts == peak).sum(axis=1) >= max(_LEAST_SHARE * parts.shape[1], 4))
    # A signal of a few quantisation steps also repeats its peak, but has nothing just under it.
    return tuple(int(m) for m in piled if ((parts[m] > 0.9 * peak[m]) & (parts[m] < peak[m])).any())
