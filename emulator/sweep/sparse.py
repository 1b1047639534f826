"""Two baselines of sparse recovery, AMP and OMP. Each runs as a user's own would, and knows the nominal load."""

import math

import numpy as np
from scipy.special import logsumexp

from emulator.air.waveform import Samples
from receiver.arrays import Reals
from receiver.detection import Problem

_LEVELS_DB = np.arange(0.0, 31, 5)  # AMP learns how the devices are shared among these levels over the edge's.
_SETTLED = 1e-3  # AMP stops once its residual changes by this share.
_SPARE_PICKS = 1.2  # OMP picks this many times the load, and two more, so that a wrong pick costs no device.
_MOST_PICKS = 0.9  # With more picks than this share of the rows, least squares would amplify the noise.


def amp(problem: Problem, rounds: int = 50, damping: float = 0.3) -> tuple[Reals, Reals]:
    """Approximate message passing with the MMSE denoiser of a Bernoulli-Gaussian prior, over all the antennas.

    A device is at one delay at most, and its score is its log-odds of being active.
    """
    (devices, delays, rows), antennas = problem.atoms.shape, problem.samples.shape[1]
    (atoms, energy), samples = _unit_atoms(problem), problem.samples / math.sqrt(problem.noise_power)
    matched, levels = atoms.conj(), energy.mean() * 10 ** ((problem.cell.edge_snr_db + _LEVELS_DB) / 10)
    load = min(max(problem.active or 0, 0.01), devices - 0.5)
    shares = np.full(len(levels), 1 / len(levels))
    channels, residual = np.zeros((len(atoms), antennas), complex), samples
    for _ in range(max(rounds, 1)):
        noise, seen = max(np.mean(np.abs(residual) ** 2), 0.5), channels + matched @ residual
        wiener, heard = levels / (levels + noise), np.sum(np.abs(seen) ** 2, axis=1) / noise
        prior = np.log(shares * load / (devices - load) / delays) + antennas * np.log1p(-wiener)
        each = (heard[:, None] * wiener + prior).reshape(devices, -1)
        odds = logsumexp(each, axis=1)
        chances = np.exp(each - np.logaddexp(0, odds)[:, None]).reshape(len(atoms), -1)
        shares = (chances.sum(axis=0) + 0.01) / (chances.sum() + 0.01 * len(levels))
        gain = chances @ wiener
        slope = (chances @ wiener**2 - gain**2) / noise
        onsager = (gain.sum() * np.eye(antennas) + (seen.conj().T * slope) @ seen) / rows
        estimate = gain[:, None] * seen
        change = samples - atoms.T @ estimate + residual @ onsager - residual
        channels, residual = channels + (1 - damping) * (estimate - channels), residual + (1 - damping) * change
        if np.linalg.norm(change) < _SETTLED * np.linalg.norm(residual):
            break
    powers = problem.noise_power * np.mean(np.abs(estimate) ** 2, axis=1) / energy
    return powers.reshape(devices, delays), np.asarray(odds)


def omp(problem: Problem, picks: int | None = None) -> Reals:
    """Simultaneous orthogonal matching pursuit, at one delay a device. The powers are those of least squares."""
    (devices, delays, rows), (atoms, energy) = problem.atoms.shape, _unit_atoms(problem)
    picks = math.ceil(_SPARE_PICKS * (problem.active or 0)) + 2 if picks is None else picks
    matched = atoms.conj()
    matches, is_free = matched @ problem.samples, np.ones((devices, delays))
    chosen, basis = [], np.empty((rows, 0), complex)
    for _ in range(min(picks, devices, int(_MOST_PICKS * rows))):
        chosen.append(best := int(np.argmax(np.sum(np.abs(matches) ** 2, axis=1) * is_free.ravel())))
        is_free[best // delays] = 0
        direction = atoms[best] - basis @ (basis.conj().T @ atoms[best])
        direction /= max(float(np.linalg.norm(direction)), 1e-9)
        basis = np.column_stack([basis, direction])
        matches -= np.outer(matched @ direction, direction.conj() @ problem.samples)
    powers = np.zeros(len(atoms))
    channels = np.linalg.lstsq(atoms[chosen].T, problem.samples, rcond=None)[0]
    powers[chosen] = np.mean(np.abs(channels) ** 2, axis=1) / energy[chosen]
    return powers.reshape(devices, delays)


def _unit_atoms(problem: Problem) -> tuple[Samples, Reals]:
    """A row of unit energy for each device at each delay, and the energy that it had."""
    atoms = problem.atoms.reshape(-1, problem.atoms.shape[2])
    energy = np.sum(np.abs(atoms) ** 2, axis=1).clip(1e-12)
    return atoms / np.sqrt(energy)[:, None], energy
