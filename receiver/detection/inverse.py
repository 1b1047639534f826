"""The state of the paper's two algorithms: X = [Σ⁻¹ | Σ⁻¹F], where FFᴴ is the sample covariance.

An atom's *response* is the row z = sᴴX. It gives q = z[:rows]·s and p = ‖z[rows:]‖², and one rank-one update
with it keeps both halves of X current.
"""

import numpy as np

from receiver.detection.kernels.algebra import (
    Integers,
    Matrix,
    Reals,
    add_row,
    dot,
    energy,
    matrix,
    padded,
    product,
)
from receiver.detection.kernels.jit import step
from receiver.detection.likelihood import growth, slack


@step
def noise_only(factor: Matrix) -> Matrix:
    """X for Σ = I."""
    rows, rank = factor.shape
    state = matrix(rows, padded(rows) + rank, factor)
    for i in range(rows):
        state[i, i] = 1
        for j in range(rank):
            state[i, padded(rows) + j] = factor[i, j]
    return state


@step
def respond(state: Matrix, atoms: Matrix, responses: Matrix) -> None:
    """responses[d] = atoms[d]ᴴX, for one device's atoms."""
    product(atoms.T, state, responses, False)


@step
def measure(responses: Matrix, atoms: Matrix, d: int) -> tuple[float, float]:
    """q and p of atoms[d]."""
    return max(dot(atoms, d, responses, d).real, 1e-30), energy(responses, d, padded(atoms.shape[1]))


@step
def update_responses(responses: Matrix, atoms: Matrix, d: int, weight: float) -> None:
    """What `update_state` does to X, done to the responses of the device's other delays."""
    for other in range(len(atoms)):
        if other != d:
            add_row(responses, other, -weight * dot(atoms, other, responses, d), responses, d)


@step
def update_state(state: Matrix, responses: Matrix, d: int, weight: float) -> None:
    """Add ηssᴴ to Σ, by Sherman and Morrison: X -= w·Σ⁻¹s·z, with the weight w = η/(1 + ηq)."""
    for i in range(len(state)):
        add_row(state, i, -weight * responses[d, i], responses, d)


@step
def rebuilt(atoms: Matrix, factor: Matrix, gamma: Reals) -> Matrix:
    """X for the powers `gamma`, (devices, delays), free of the rounding that earlier updates left."""
    state = noise_only(factor)
    response = matrix(1, state.shape[1], factor)
    for n in range(len(atoms)):
        for d in range(atoms.shape[1]):
            if gamma[n, d] > 0:
                atom = atoms[n, d : d + 1]
                respond(state, atom, response)
                q, _ = measure(response, atom, 0)
                update_state(state, response, 0, gamma[n, d] / growth(q, gamma[n, d]))
    return state


@step
def strongest(gamma: Reals) -> tuple[Reals, Integers]:
    """Each device's largest power, and its delay. The others are set to 0: the paper's enforcement."""
    power, delay = np.zeros(len(gamma)), np.zeros(len(gamma), np.int64)
    for n in range(len(gamma)):
        for d in range(gamma.shape[1]):
            if gamma[n, d] > power[n]:
                power[n], delay[n] = gamma[n, d], d
            gamma[n, d] = 0
        gamma[n, delay[n]] = power[n]
    return power, delay


@step
def ratios(state: Matrix, atoms: Matrix, energies: Reals, power: Reals, delay: Integers) -> Reals:
    """r = p/(q(1 - γq)) of each device that has power: its p/q once it is taken out of Σ."""
    ratio = np.zeros(len(atoms))
    response = matrix(1, state.shape[1], state)
    for n in range(len(atoms)):
        if power[n] > 0:
            atom = atoms[n, delay[n] : delay[n] + 1]
            respond(state, atom, response)
            q, p = measure(response, atom, 0)
            ratio[n] = p / (q * slack(q, power[n], energies[n]))
    return ratio
