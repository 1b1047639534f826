"""The paper's descents, in (rows, rows) algebra: BCD (its Algorithm 2) and CD-E (its Algorithm 1)."""

import math

import numpy as np

from receiver.arrays import Matrix, Reals
from receiver.detection.kernels.algebra import padded
from receiver.detection.kernels.atoms import SINGLE_DEVICE_ENERGY, Layout
from receiver.detection.kernels.inverse import (
    Inverse,
    add_to_batch,
    correct,
    flush,
    is_full,
    measure,
    new_inverse,
    rebuild,
    respond,
    update,
)
from receiver.detection.kernels.jit import kernel, step
from receiver.detection.kernels.likelihood import best_step, gain, growth, slack

TOLERANCE = 1e-3  # the paper's δ: a pass that lowers f by no more than this is the last
MAX_PASSES = 500


@kernel
def descend(
    layout: Layout, empty: Matrix, residual: Matrix, one_delay: bool, max_passes: int
) -> tuple[int, Reals, Reals, Matrix, Matrix]:
    """The number of passes; γ as (devices, delays); the ratio of each device that has power; and Σ⁻¹ and W.

    `empty` and `residual` are Σ⁻¹ and W while every device is silent. `one_delay` makes it BCD. With no passes, a
    device is too strong for this precision.
    """
    atoms = layout.atoms
    devices, delays, rows = atoms.shape
    inverse, gamma, ratio = new_inverse(residual, delays), np.zeros((devices, delays)), np.ones(devices)
    passes, gained, peak = 0, np.inf, np.inf
    while passes < max_passes and gained > TOLERANCE:
        if peak > SINGLE_DEVICE_ENERGY:  # taking a strong atom out of Σ⁻¹ magnifies its rounding, even in float64
            rebuild(inverse, atoms, empty, residual, gamma)
        passes, gained, peak = passes + 1, _visit_all(inverse, layout, gamma, ratio, one_delay, False), 0.0
        for n in range(devices):
            for power in gamma[n]:
                peak = max(peak, power * layout.energy[n])
        if peak > layout.limit:
            return 0, gamma, ratio, inverse.x[:, :rows], inverse.x[:, padded(rows) :]

    if not one_delay:
        _keep_strongest(gamma)
        rebuild(inverse, atoms, empty, residual, gamma)
    _visit_all(inverse, layout, gamma, ratio, one_delay, True)
    return passes, gamma, ratio, inverse.x[:, :rows], inverse.x[:, padded(rows) :]


@step
def _visit_all(
    inverse: Inverse, layout: Layout, gamma: Reals, ratio: Reals, one_delay: bool, is_last: bool
) -> float:
    """Update the devices in order, or without `one_delay` their single atoms. Returns what f had to gain.

    The last visit changes nothing, and gives the ratios of the atoms that have power.
    """
    gained, size = 0.0, gamma.shape[1] if one_delay and not is_last else 1
    for last in range(len(gamma)):
        for d in range(gamma.shape[1]):
            if gamma[last, d] > 0 or not is_last:
                add_to_batch(inverse, layout.atoms, last, d)
        if is_full(inverse) or last == len(gamma) - 1:
            for start in range(0, respond(inverse), size):
                n, least = inverse.devices[start], np.inf if is_last else 0.0
                fall, ratio[n] = _update_block(inverse, gamma[n], layout.energy[n], start, start + size, least)
                gained += fall
            flush(inverse)
    return gained


@step
def _update_block(
    inverse: Inverse, gamma: Reals, energy: float, start: int, stop: int, least: float
) -> tuple[float, float]:
    """A device takes the best of these atoms, or falls silent, unless that gains under `least`. The gain, and r."""
    delays, held = inverse.delays, start
    for i in range(start, stop):
        if gamma[delays[i]] > 0:
            held = i
    power = gamma[delays[held]]
    q, p = measure(inverse, held)
    room = slack(q, power, energy)
    removal = -power / room

    # With the device out of Σ, f falls by r - 1 - ln r at an atom's best power: the largest r = p/q wins.
    best, best_q, ratio = held, q, max(p / (q * room), 1.0)
    for i in range(start, stop):
        if i != held:
            if power > 0:
                correct(inverse, held, removal, i)
            other_q, other_p = measure(inverse, i)
            if other_p > ratio * other_q:
                best, best_q, ratio = i, other_q, other_p / other_q

    if best == held:  # one small update, in place of two large ones that nearly cancel
        change = best_step(q, p, power)
        fall = gain(q, p, change)
        if fall > least:
            update(inverse, held, change / growth(q, change), stop)
            gamma[delays[held]] += change
        return fall, ratio
    if power > 0:
        update(inverse, held, removal, stop)
    gamma[delays[held]], gamma[delays[best]] = 0.0, (ratio - 1) / best_q
    update(inverse, best, gamma[delays[best]] / ratio, stop)
    return float(ratio - 1 - math.log(ratio * room) + removal * p), ratio


@step
def _keep_strongest(gamma: Reals) -> None:
    """The paper's enforcement: each device keeps only its largest power."""
    for own in gamma:
        best = 0
        for d in range(1, len(own)):
            loser, best = (best, d) if own[d] > own[best] else (d, best)
            own[loser] = 0
