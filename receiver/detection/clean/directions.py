"""Interference in space. A source of any waveform comes from one direction a path, which is nulled.

A null costs one antenna. What came from that direction is also projected out in time, which costs one row: it holds
the interferer's waveform, and so takes along whatever an error in the direction lets through.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from receiver.arrays import Matrix

_RANGE = 10  # in power. Beside a stronger source, a device of our own may not have been fitted yet
_LEAST_RISE, _PLAIN_RISE = 1.5, 2.8  # of the last source's power over the next direction's
_UNEQUAL = 8.0  # of the loudest antenna's residual power over the quietest's

OwnPart = Callable[[Matrix], Matrix]  # gives the most of a waveform that one of the cell's preambles explains


class Direction(NamedTuple):
    weights: Matrix  # (antennas,), of unit norm: samples @ weights is what comes from there
    energy: float  # that it adds to ‖W‖²


def directions(w: Matrix, samples: Matrix, span: Matrix, free_rows: float, own_part: OwnPart) -> list[Direction]:
    """Those that stand out in W, strongest first, while half of the antennas remain.

    `w` and `samples` are (rows, antennas), and `span` projects onto the directions that are not yet nulled.
    """
    found: list[Direction] = []
    distinct, remaining = 0, round(float(span.trace().real))
    while remaining > max(len(span) / 2, 1):
        gram = w.conj().T @ w
        # On the antennas' correlation, so that one loud antenna does not pass for a source.
        scale = np.sqrt(np.maximum(gram.diagonal().real / np.maximum(span.diagonal().real, 1e-3), 1e-300))
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        chance = (1 + (math.sqrt(remaining) + 2) / math.sqrt(free_rows)) ** 2  # past Marchenko and Pastur's edge
        if not values[-1] * (remaining - 1) > max(chance, 2) * values[:-1].sum():
            break
        if values[-1] < remaining / 2 and scale.max() ** 2 > _UNEQUAL * scale.min() ** 2:
            break  # the antennas are to be made alike first
        weights = span @ (vectors[:, -1] * scale)
        weights /= np.linalg.norm(weights)
        along = float(np.linalg.norm(w @ weights) ** 2)
        energy = along - (float(gram.trace().real) - along) / (remaining - 1)
        if (found and energy * _RANGE < found[0].energy) or _is_own(w @ weights, samples, weights, own_part):
            break
        found.append(Direction(weights, max(energy, 1e-3 * along)))
        in_block = np.linalg.norm(samples @ weights) ** 2 / np.linalg.norm(samples) ** 2
        away = np.eye(len(span)) - np.outer(weights, weights.conj())
        w, samples, span, remaining = w @ away, samples @ away, span @ away, remaining - 1
        # A crowd at correlated antennas has a strong direction too, but no more so in what a fit leaves.
        may_be_crowd = free_rows < 0.7 * len(w) and along < 1.5 * in_block * gram.trace().real
        rise = max(values[-1] / max(values[-2], 1e-12), along / max(np.linalg.norm(w, 2) ** 2, 1e-300))
        if rise > (_PLAIN_RISE if may_be_crowd else _LEAST_RISE):
            distinct = len(found)
    return found[:distinct]


def own_share(rows: int) -> float:
    """Of a waveform's energy. No preamble explains so much of it by chance, even among a million atoms."""
    return min(30 / rows, 0.6)


def _is_own(left: Matrix, samples: Matrix, weights: Matrix, own_part: OwnPart) -> bool:
    """Whether what is `left` in a direction is one of our preambles, or one of our devices lies that way."""
    share = own_share(len(samples))
    for each in left, left * np.linspace(-1, 1, len(left)):  # a moving device leaves its preamble times a ramp
        if np.linalg.norm(own_part(each)) ** 2 > share * np.linalg.norm(each) ** 2:
            return True
    part = own_part(heard := samples @ weights)
    is_heard = np.linalg.norm(part) ** 2 > max(share, 0.35) * np.linalg.norm(heard) ** 2
    channel = part.conj() @ samples
    aligned = max(1 - 0.01 ** (1 / (len(weights) - 1)), 0.6)  # as one random direction in 100 is
    return bool(is_heard and abs(channel @ weights) ** 2 > aligned * np.linalg.norm(channel) ** 2)
