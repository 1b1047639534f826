"""Real arrays. The model takes all antennas as alike, so each is scaled by its own *gain*, a power."""

import math

import numpy as np

from receiver.arrays import Matrix, Reals
from receiver.detection.model.residual import Residual

_SILENT = 1e-12  # of the loudest antenna's power


def _powers(samples: Matrix) -> Reals:
    """Of each antenna, about its first sample: 0 for one that is stuck."""
    parts = np.subtract(samples, samples[0], order="C").view(float)
    squares = np.einsum("rm,rm->m", parts, parts)
    return np.asarray(squares[::2] + squares[1::2])


def usable(samples: Matrix, gains: Reals | None) -> Reals | None:
    """`gains`, with 0 for each antenna that delivers nothing. None stands for all 1."""
    power = _powers(samples)
    is_alive = power >= _SILENT * power.max()
    if gains is None:
        return None if is_alive.all() else is_alive.astype(float)
    return np.where(is_alive, np.where(gains > 0, gains, 1), 0)


def residues(samples: Matrix, factor: Matrix, residual: Residual) -> Reals:
    """‖Σ⁻¹y‖² of each antenna's samples y: mostly its noise, and its share in a silent device's ratio."""
    if samples.shape[1] <= len(samples):
        return np.asarray(residual.gram.diagonal().real)
    scale = np.linalg.norm(factor) / np.linalg.norm(samples)  # F is a square factor, whose columns are not antennas
    w = residual.w @ np.linalg.lstsq(factor, scale * samples, rcond=1e-7)[0]
    return np.asarray(np.einsum("rm,rm->m", w.conj(), w).real, np.float64)


def are_unequal(samples: Matrix, factor: Matrix, residual: Residual) -> bool:
    """Whether the antennas' residues differ by more than chance."""
    rows, antennas = samples.shape
    if antennas < 2 or residual.mean < 0.05:  # a block with next to no noise shows only its fading
        return False
    if antennas > rows and (power := _powers(samples)).max() < 6 * power.min():  # their residues would cost time
        return False
    levels = np.log(residues(samples, factor, residual) + 1e-300)
    levels -= levels.sum() / antennas
    chance = 1 / residual.free_rows  # the variance of each
    is_spread = levels @ levels / (antennas - 1) > chance * (1 + 6 * math.sqrt(2 / (antennas - 1))) + 0.03
    return bool(is_spread or np.abs(levels).max() > 5 * math.sqrt(chance) + 0.4)


def refined(gains: Reals | None, levels: Reals) -> Reals:
    """The gains that would make these residues equal. Their median is 1."""
    better = np.ones(len(levels)) if gains is None else gains.copy()
    better[better > 0] *= levels.clip(1e-9 * levels.max() + 1e-100)
    return np.asarray(better / np.median(better[better > 0]))
