"""Real arrays. The model takes all antennas as alike, so each is scaled by its own *gain*, a power."""

import math

import numpy as np

from receiver.arrays import Matrix, Reals

_DEAD = 1e-12  # of the loudest antenna's power


def _powers(samples: Matrix) -> Reals:
    """Of each antenna, about its first sample: 0 for one that is stuck."""
    parts = np.subtract(samples, samples[0], order="C").view(float)
    squares = np.einsum("rm,rm->m", parts, parts)
    return np.asarray(squares[::2] + squares[1::2])


def usable(samples: Matrix, gains: Reals | None) -> Reals | None:
    """`gains`, with 0 for each antenna that delivers nothing. None stands for all 1."""
    power = _powers(samples)
    is_alive = power >= _DEAD * power.max()
    if gains is None:
        return None if is_alive.all() else is_alive.astype(float)
    return np.where(is_alive, np.where(gains > 0, gains, 1), 0)


def may_be_unequal(samples: Matrix) -> bool:
    """With more antennas than rows, their residual powers cost time, and their powers are looked at first."""
    rows, antennas = samples.shape
    return antennas > 1 and (antennas <= rows or bool((power := _powers(samples)).max() > 6 * power.min()))


def are_unequal(residual_powers: Reals, free_rows: float) -> bool:
    """Whether the antennas' residual powers differ by more than chance."""
    levels, antennas = np.log(residual_powers + 1e-300), len(residual_powers)
    levels -= levels.sum() / antennas
    chance = 1 / free_rows  # the variance of each
    is_spread = levels @ levels / (antennas - 1) > chance * (1 + 6 * math.sqrt(2 / (antennas - 1))) + 0.03
    return bool(is_spread or np.abs(levels).max() > 5 * math.sqrt(chance) + 0.4)


def refined(gains: Reals | None, levels: Reals) -> Reals:
    """The gains that would make these residual powers equal. Their median is 1."""
    better = np.ones(len(levels)) if gains is None else gains.copy()
    better[better > 0] *= levels.clip(1e-9 * levels.max() + 1e-100)
    return np.asarray(better / np.median(better[better > 0]))
