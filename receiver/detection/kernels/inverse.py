"""The state of the paper's descents: X = [Σ⁻¹ | Σ⁻¹F], where FFᴴ is the sample covariance.

An atom's *response* is the row z = sᴴX. It gives q = z[:rows]·s and p = ‖z[rows:]‖². Adding ηssᴴ to Σ takes
w·z[:rows]ᴴz from X, with the weight w = η/(1 + ηq) (Sherman and Morrison).

Atoms are visited a batch at a time: one product gives their responses, their updates are made in order on
those few rows, and one product brings X up to date. The iterates are those of visiting them one by one.
"""

from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.kernels.algebra import add_row, copy, dot, energy, matrix, padded, product, set_row
from receiver.detection.kernels.jit import allocating, inline, step
from receiver.detection.kernels.likelihood import growth

BATCH = 10


class Inverse(NamedTuple):
    """X, and the batch of atoms being visited."""

    x: Matrix
    atoms: Matrix
    responses: Matrix
    devices: Integers  # of the batch's atoms
    delays: Integers
    left: Matrix  # the updates that X still lacks: -w·z[:rows], and z
    right: Matrix
    counts: Integers  # of atoms in the batch, and of those updates


@allocating
def new_inverse(factor: Matrix, delays: int) -> Inverse:
    """With room in the batch for all the delays of one device. `rebuild` fills it."""
    rows, columns, size = len(factor), padded(len(factor)) + factor.shape[1], BATCH + delays
    return Inverse(
        matrix(rows, columns, factor),
        matrix(size, rows, factor),
        matrix(size, columns, factor),
        np.zeros(size, np.int64),
        np.zeros(size, np.int64),
        matrix(size, rows, factor),
        matrix(size, columns, factor),
        np.zeros(2, np.int64),
    )


@inline
def add_to_batch(inverse: Inverse, atoms: Matrix, device: int, delay: int) -> None:
    """Add an atom to the batch."""
    i = inverse.counts[0]
    set_row(inverse.atoms, i, 1.0, atoms[device], delay)
    inverse.devices[i], inverse.delays[i], inverse.counts[0] = device, delay, i + 1


@inline
def is_full(inverse: Inverse) -> bool:
    return bool(inverse.counts[0] >= BATCH)


@step
def respond(inverse: Inverse) -> int:
    """Form the batch's responses. Returns how many there are."""
    count: int = inverse.counts[0]
    product(inverse.atoms[:count].T, inverse.x, inverse.responses, False)
    return count


@inline
def measure(inverse: Inverse, i: int) -> tuple[float, float]:
    """q and p of the batch's atom i."""
    q = dot(inverse.atoms, i, inverse.responses, i).real
    return max(q, 1e-30), energy(inverse.responses, i, padded(len(inverse.x)))


@inline
def correct(inverse: Inverse, i: int, weight: float, other: int) -> None:
    """Bring an update along atom i into the response of another atom."""
    add_row(
        inverse.responses, other, -weight * dot(inverse.atoms, other, inverse.responses, i), inverse.responses, i
    )


@step
def update(inverse: Inverse, i: int, weight: float, unvisited: int) -> None:
    """Change Σ along atom i: at once for the atoms from `unvisited` on, and for X at the next `flush`."""
    for other in range(unvisited, inverse.counts[0]):
        correct(inverse, i, weight, other)
    k = inverse.counts[1]
    set_row(inverse.left, k, -weight, inverse.responses, i)
    set_row(inverse.right, k, 1.0, inverse.responses, i)
    inverse.counts[1] = k + 1


@step
def flush(inverse: Inverse) -> None:
    """Bring X up to date, and empty the batch."""
    k = inverse.counts[1]
    if k > 0:
        product(inverse.left[:k], inverse.right[:k], inverse.x, True)
    inverse.counts[0] = inverse.counts[1] = 0


@step
def rebuild(inverse: Inverse, atoms: Matrix, empty: Matrix, residual: Matrix, gamma: Reals) -> None:
    """Form X anew for the powers `gamma`, free of earlier rounding. With no power, X is [empty | residual]."""
    copy(empty, inverse.x)
    copy(residual, inverse.x[:, padded(len(empty)) :])
    for n in range(len(atoms)):
        for d in range(atoms.shape[1]):
            if gamma[n, d] > 0:
                add_to_batch(inverse, atoms, n, d)
        if is_full(inverse) or n == len(atoms) - 1:
            for i in range(respond(inverse)):
                power = gamma[inverse.devices[i], inverse.delays[i]]
                update(inverse, i, power / growth(measure(inverse, i)[0], power), i + 1)
            flush(inverse)
