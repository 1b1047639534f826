"""The paper's two algorithms, step for step: BCD (its Algorithm 2) and CD-E (its Algorithm 1)."""

import numpy as np

from receiver.detection.inverse import enlist, is_full, new_inverse, rebuild
from receiver.detection.kernels.algebra import Integers, Matrix, Reals
from receiver.detection.kernels.jit import kernel
from receiver.detection.problem import MAX_SWEEPS, TOLERANCE, Atoms, Dictionary, Fit
from receiver.detection.visit import Estimate, keep_accurate, keep_strongest, measure_ratios, visit_batch


def bcd(atoms: Atoms, factor: Matrix, max_sweeps: int = MAX_SWEEPS) -> Fit:
    """Block coordinate descent: each device in turn takes its best delay and power, or falls silent."""
    return atoms.solve(_descend, factor, True, max_sweeps)


def cde(atoms: Atoms, factor: Matrix, max_sweeps: int = MAX_SWEEPS) -> Fit:
    """Coordinate descent over every atom, after which each device keeps only its strongest delay."""
    return atoms.solve(_descend, factor, False, max_sweeps)


@kernel
def _descend(
    dictionary: Dictionary, factor: Matrix, one_delay: bool, max_sweeps: int
) -> tuple[Reals, Integers, Reals, Matrix, int]:
    atoms = dictionary.atoms
    devices, delays, _ = atoms.shape
    estimate = Estimate(np.zeros((devices, delays)), np.ones(devices), dictionary.energy)
    inverse = new_inverse(factor, delays, dictionary.without_dc)
    sweeps, gained = 0, np.inf
    while gained > TOLERANCE and sweeps < max_sweeps:
        sweeps, gained = sweeps + 1, 0.0
        for n in range(devices):
            for d in range(delays):
                enlist(inverse, atoms, n, d)
            if is_full(inverse) or n == devices - 1:
                gained += visit_batch(inverse, estimate, one_delay, 0.0, 1.0)
        if not keep_accurate(inverse, estimate, dictionary, factor):
            sweeps = 0
            break
    power, delay = keep_strongest(estimate.gamma)
    if not one_delay:
        rebuild(inverse, atoms, factor, estimate.gamma)
    measure_ratios(inverse, estimate, atoms, delay)
    return power, delay, estimate.ratio, inverse.x, sweeps
