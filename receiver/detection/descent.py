"""The paper's two algorithms, step for step: BCD (its Algorithm 2) and CD-E (its Algorithm 1)."""

import math

import numpy as np

from receiver.detection.inverse import (
    measure,
    noise_only,
    ratios,
    rebuilt,
    respond,
    strongest,
    update_responses,
    update_state,
)
from receiver.detection.kernels.algebra import Integers, Matrix, Reals, matrix
from receiver.detection.kernels.jit import kernel, step
from receiver.detection.likelihood import best_step, gain, growth, slack
from receiver.detection.problem import MAX_SWEEPS, SINGLE_DEVICE_ENERGY, TOLERANCE, Atoms, Fit


def bcd(atoms: Atoms, factor: Matrix, max_sweeps: int = MAX_SWEEPS) -> Fit:
    """Block coordinate descent: each device in turn takes its best delay and power, or falls silent."""
    return atoms.solve(_descend, factor, True, max_sweeps)


def cde(atoms: Atoms, factor: Matrix, max_sweeps: int = MAX_SWEEPS) -> Fit:
    """Coordinate descent over every atom, after which each device keeps only its strongest delay."""
    return atoms.solve(_descend, factor, False, max_sweeps)


@kernel
def _descend(
    atoms: Matrix, energies: Reals, factor: Matrix, limit: float, one_delay: bool, max_sweeps: int
) -> tuple[Reals, Integers, Reals, int]:
    devices, delays, _ = atoms.shape
    gamma = np.zeros((devices, delays))
    state = noise_only(factor)
    responses = matrix(delays, state.shape[1], factor)
    sweeps, gained = 0, np.inf
    while gained > TOLERANCE and sweeps < max_sweeps:
        sweeps, gained, peak = sweeps + 1, 0.0, 0.0
        for n in range(devices):
            respond(state, atoms[n], responses)
            if one_delay:
                gained += _update_device(state, responses, atoms[n], gamma[n], energies[n])
            else:
                gained += _update_each_delay(state, responses, atoms[n], gamma[n])
            for d in range(delays):
                peak = max(peak, gamma[n, d] * energies[n])
        if peak > limit:
            sweeps = 0
            break
        if peak > SINGLE_DEVICE_ENERGY:
            # Taking a strong atom out of Σ⁻¹ magnifies its rounding errors, even in float64.
            state = rebuilt(atoms, factor, gamma)
    power, delay = strongest(gamma)
    if not one_delay:
        state = rebuilt(atoms, factor, gamma)
    return power, delay, ratios(state, atoms, energies, power, delay), sweeps


@step
def _update_device(state: Matrix, responses: Matrix, atoms: Matrix, gamma: Reals, energy: float) -> float:
    """BCD's block update, and how far f fell. Delays are compared with the device's own term out of Σ."""
    held = 0
    for d in range(len(atoms)):
        if gamma[d] > 0:
            held = d
    q, p = measure(responses, atoms, held)
    room = slack(q, gamma[held], energy)
    removal = -gamma[held] / room
    if gamma[held] > 0:
        update_responses(responses, atoms, held, removal)

    # f falls by r - 1 - ln r at an atom's best power, so the best delay is the one of largest r = p/q.
    best, best_q, best_ratio = held, q, max(p / (q * room), 1.0)
    for d in range(len(atoms)):
        if d != held:
            other_q, other_p = measure(responses, atoms, d)
            if other_p > best_ratio * other_q:
                best, best_q, best_ratio = d, other_q, other_p / other_q

    if best == held:  # one small update in place of two large ones that nearly cancel
        change = best_step(q, p, gamma[held])
        if change != 0:
            update_state(state, responses, held, change / growth(q, change))
            gamma[held] += change
        return gain(q, p, change)
    lost = math.log(room) - removal * p
    if gamma[held] > 0:
        update_state(state, responses, held, removal)
    gamma[held], gamma[best] = 0.0, (best_ratio - 1) / best_q
    update_state(state, responses, best, gamma[best] / best_ratio)
    fall: float = best_ratio - 1 - math.log(best_ratio) - lost
    return fall


@step
def _update_each_delay(state: Matrix, responses: Matrix, atoms: Matrix, gamma: Reals) -> float:
    """CD's updates of one device's atoms, and how far f fell."""
    gained = 0.0
    for d in range(len(atoms)):
        q, p = measure(responses, atoms, d)
        change = best_step(q, p, gamma[d])
        if change != 0:
            weight = change / growth(q, change)
            update_state(state, responses, d, weight)
            update_responses(responses, atoms, d, weight)
            gamma[d] += change
            gained += gain(q, p, change)
    return gained
