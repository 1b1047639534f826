"""The compressed-sensing baseline: a reconstruction of Liu and Liu's group LASSO (arXiv:2010.09979).

It minimises ½‖Y - AX‖² + ρ·Σ‖x‖ over the rows x of X, one for each atom. The paper gives neither ρ nor the
threshold, so `tune` picks both in the baseline's favour.
"""

import math
from collections.abc import Callable

import numpy as np

from emulator.air.waveform import Samples
from receiver.arrays import Reals
from receiver.detection import Problem

# ρ in units of √(L·M)·σ, which is how large ‖aᴴY‖ is for an atom a and noise alone.
_PENALTIES = 2 ** np.arange(4.0, -2.6, -0.5)
_THRESHOLDS = np.geomspace(1e-7, 1, 281)  # as shares of the edge device's power
_TOLERANCE, _MOST_ITERATIONS = 1e-4, 1000
_STIFFNESS, _RELAXATION = 5.0, 1.7  # of ADMM. They set how soon it converges, and not to what


def group_lasso(problem: Problem, penalty: float) -> Reals:
    """A method like a user's own: the power ‖x‖²/M of each device at each delay."""
    (devices, delays, rows), antennas = problem.atoms.shape, problem.samples.shape[1]
    rho = penalty * math.sqrt(problem.cell.length * antennas * problem.noise_power)
    channels = solve(problem.atoms.reshape(-1, rows).T, problem.samples, rho)
    return np.asarray(np.mean(np.abs(channels) ** 2, axis=1)).reshape(devices, delays)


def solve(atoms: Samples, samples: Samples, rho: float) -> Samples:
    """X for the columns A of `atoms`, by ADMM: a ridge regression and a shrinking of rows take turns."""
    (rows, count), gram = atoms.shape, atoms @ atoms.conj().T
    ridge = _STIFFNESS * rho * math.sqrt(np.trace(gram).real * rows / count) / np.linalg.norm(samples)
    regression = atoms.conj().T @ np.linalg.inv(gram + ridge * np.eye(rows))
    sparse = dual = np.zeros((count, samples.shape[1]), complex)
    for _ in range(_MOST_ITERATIONS):
        centre = sparse - dual
        fitted = centre + regression @ (samples - atoms @ centre)
        target = dual + sparse + _RELAXATION * (fitted - sparse)
        norms = np.maximum(np.linalg.norm(target, axis=1, keepdims=True), rho / ridge)
        dual = target * (rho / ridge / norms)
        before, sparse = sparse, target - dual
        if np.linalg.norm(fitted - before) <= _TOLERANCE * np.linalg.norm(target):
            break
    return sparse


def tune(margins: Callable[[float], tuple[Reals, Reals]]) -> tuple[float, float]:
    """The penalty, and the threshold as a share of the edge's power, with the least miss plus false-alarm rate.

    For a penalty, `margins` gives ln(power/the edge's) of the active devices, -∞ where the delay is wrong, and of
    the silent ones.
    """
    best = (math.inf, 1.0, 1.0)
    for penalty in _PENALTIES:
        active, silent = (np.sort(each) for each in margins(float(penalty)))
        cost = np.searchsorted(active, np.log(_THRESHOLDS)) / max(len(active), 1)
        cost = cost + (len(silent) - np.searchsorted(silent, np.log(_THRESHOLDS))) / max(len(silent), 1)
        equals = _THRESHOLDS[cost == cost.min()]
        if cost.min() < best[0]:
            best = cost.min(), float(penalty), float(equals[len(equals) // 2])
        elif best[0] < 1 and penalty < best[1] / 1.9:  # two steps past the best
            break
    return best[1:]
