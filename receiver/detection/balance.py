"""Real arrays. The model takes all antennas as alike, so each is scaled by its own *gain*, a power."""

import math

import numpy as np

from receiver.detection.kernels.algebra import Matrix, Reals
from receiver.detection.kernels.jit import kernel
from receiver.detection.methods import Solution
from receiver.detection.problem import right_part

_SILENT = 1e-12  # of the loudest antenna's power


@kernel
def powers(samples: Matrix) -> Reals:
    """Of each antenna, about its first sample: 0 for one that is stuck."""
    power = np.zeros(samples.shape[1])
    for row in samples:
        for m in range(len(row)):
            power[m] += (row[m].real - samples[0, m].real) ** 2 + (row[m].imag - samples[0, m].imag) ** 2
    return power


def usable(samples: Matrix, gains: Reals | None) -> Reals | None:
    """`gains`, with 0 for each antenna that delivers nothing. None stands for all 1."""
    power = powers(samples)
    is_alive = power >= _SILENT * power.max()
    if gains is None:
        return None if is_alive.all() else is_alive.astype(float)
    return np.where(is_alive, np.where(gains > 0, gains, 1), 0)


def apply(samples: Matrix, gains: Reals | None) -> Matrix:
    return samples if gains is None else np.ascontiguousarray(samples[:, gains > 0] / np.sqrt(gains[gains > 0]))


def residues(samples: Matrix, solution: Solution) -> Reals:
    """‖Σ⁻¹y‖² of each antenna: mostly its noise, and its share in a silent device's r."""
    w = right_part(solution.fit.x)
    if samples.shape[1] > len(samples):  # F was a square factor, whose columns are not antennas
        scale = np.linalg.norm(solution.factor) / np.linalg.norm(samples)
        w = w @ np.linalg.lstsq(solution.factor, scale * samples, rcond=1e-7)[0]
    return np.asarray(np.einsum("rm,rm->m", w.conj(), w).real, np.float64)


def are_unequal(samples: Matrix, solution: Solution) -> bool:
    """Whether the antennas differ by more than chance."""
    (rows, antennas), null = samples.shape, solution.null
    if antennas < 2 or null.mean < 0.05:  # a block with next to no noise shows only its fading
        return False
    if antennas > rows and (power := powers(samples)).max() < 6 * power.min():  # their residues would cost time
        return False
    levels = np.log(residues(samples, solution) + 1e-300)
    levels -= levels.sum() / antennas
    chance = null.squares / null.trace**2  # the variance of each
    is_spread = levels @ levels / (antennas - 1) > chance * (1 + 6 * math.sqrt(2 / (antennas - 1))) + 0.03
    return bool(is_spread or np.abs(levels).max() > 5 * math.sqrt(chance) + 0.4)


def refined(samples: Matrix, gains: Reals | None, solution: Solution) -> Reals:
    """The gains that would make the residues equal. Their median is 1."""
    levels = residues(samples, solution)
    better = np.ones(len(levels)) if gains is None else gains.copy()
    better[better > 0] *= levels.clip(1e-9 * levels.max() + 1e-100)
    return np.asarray(better / np.median(better[better > 0]))
