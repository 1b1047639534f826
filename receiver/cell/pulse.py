"""A device sends a root raised cosine, and the matched filter makes it a raised cosine. Time is in symbols."""

import math

import numpy as np
from numpy.typing import NDArray


def reach(rolloff: float) -> int:
    """Symbols on each side of its peak at which a pulse is cut: 8 at the default roll-off."""
    return min(max(math.ceil(2.8 / max(rolloff, 0.01) - 1e-9), 6), 32)


def raised_cosine(time: NDArray[np.float64], rolloff: float) -> NDArray[np.float64]:
    """1 at 0, and 0 at every other whole symbol."""
    taper = np.pi / 4 * (np.sinc(rolloff * time + 0.5) + np.sinc(rolloff * time - 0.5))
    return np.asarray(np.sinc(time) * taper)


def root_raised_cosine(time: NDArray[np.float64], rolloff: float) -> NDArray[np.float64]:
    """Of unit energy. Written with sincs, it has none of the usual formula's 0/0 points."""
    edges = np.cos(np.pi * (time + 0.25)) * np.sinc(rolloff * time + 0.25)
    edges += np.cos(np.pi * (time - 0.25)) * np.sinc(rolloff * time - 0.25)
    return np.asarray((1 - rolloff) * np.sinc((1 - rolloff) * time) + rolloff * edges)


def spectrum(frequencies: NDArray[np.float64], rolloff: float) -> NDArray[np.float64]:
    """Of the raised cosine, at these cycles a symbol."""
    inside = (0.5 - np.abs(frequencies)) / max(rolloff, 1e-6)
    return np.asarray(np.sin(np.pi / 2 * (0.5 + inside).clip(0, 1)) ** 2)
