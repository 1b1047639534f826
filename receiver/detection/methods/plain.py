"""BCD in plain NumPy: the kernels' slow twin, for reading, for tests and as the benchmark's yardstick."""

import numpy as np

from receiver.arrays import Matrix, Reals
from receiver.detection.kernels.descent import MAX_PASSES, TOLERANCE


def objective(atoms: Matrix, covariance: Matrix, gamma: Reals) -> float:
    """f = ln|Σ| + tr(Σ⁻¹Σ̃), with Σ = I + Σ γ·ssᴴ."""
    used = atoms[gamma > 0]
    model = np.eye(len(covariance)) + (used.T * gamma[gamma > 0]) @ used.conj()
    return float(np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, covariance)).real)


def bcd(atoms: Matrix, covariance: Matrix) -> Reals:
    """γ, (devices, delays), for a sample covariance in units of the noise power."""
    gamma = np.zeros(atoms.shape[:2])
    inverse = np.eye(len(covariance), dtype=complex)

    def add(atom: Matrix, change: float) -> None:
        u = inverse @ atom
        inverse[:] -= np.outer(u * (change / (1 + change * np.vdot(atom, u).real)), u.conj())

    before = objective(atoms, covariance, gamma)
    for _ in range(MAX_PASSES):
        for own, power in zip(np.ascontiguousarray(atoms), gamma, strict=True):
            if power.any():
                add(own[power.argmax()], -power.max())
                power[:] = 0
            u = inverse @ own.T
            q = np.sum(own.T.conj() * u, axis=0).real
            p = np.sum(u.conj() * (covariance @ u), axis=0).real
            delay = np.argmax(p / q)
            if p[delay] > q[delay]:
                power[delay] = (p[delay] - q[delay]) / q[delay] ** 2
                add(own[delay], power[delay])
        after = objective(atoms, covariance, gamma)
        if before - after <= TOLERANCE:
            break
        before = after
    return gamma
