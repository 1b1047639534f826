"""The paper's descents, in (rows, rows) algebra: BCD (its Algorithm 2) and CD-E (its Algorithm 1)."""

import math

import numpy as np

from receiver.arrays import Matrix, Reals
from receiver.detection.kernels.algebra import copy, padded, trace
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
from receiver.detection.kernels.screen import energies, quadratic_forms

TOLERANCE = 1e-3  # the paper's δ: a pass that lowers f by no more than this is the last
MAX_PASSES = 500


@kernel
def descend(
    layout: Layout, empty: Matrix, residual: Matrix, start: Reals, one_delay: bool, screened: bool, max_passes: int
) -> tuple[int, Reals, Reals, Matrix, Matrix]:
    """The number of passes; γ as (devices, delays); the ratio of each device that has power; and Σ⁻¹ and W.

    `empty` and `residual` are Σ⁻¹ and W while every device is silent. `one_delay` makes it BCD. With `screened`, a
    pass visits only the atoms that promise a gain. With no passes, a device is too strong for this precision.
    """
    atoms, gamma, w = layout.atoms, start.copy(), np.empty_like(residual)
    devices, delays, rows = atoms.shape
    inverse, ratio = new_inverse(residual, delays), np.ones(devices)
    p, q, q_trace = np.ones((devices, delays)), np.ones((devices, delays)), 0.0
    passes, gained, peak, is_thorough = 0, np.inf, np.inf, False
    while passes < max_passes and not (is_thorough and gained <= TOLERANCE):
        if peak > SINGLE_DEVICE_ENERGY:  # taking a strong atom out of Σ⁻¹ magnifies its rounding, even in float64
            rebuild(inverse, atoms, empty, residual, gamma)
        is_thorough, scale = not screened or gained < 3 * TOLERANCE, 0.0 if screened else np.inf
        if screened and (is_thorough or gained > 0.03):  # between those, few atoms still enter
            if is_thorough or passes % 3 == 1:  # an old q still serves, scaled by how far Σ⁻¹ has shrunk since
                quadratic_forms(inverse.x, layout.columns, q)
                q_trace = trace(inverse.x)
            copy(inverse.x[:, padded(rows) :], w)
            p, scale = energies(layout, w), (q_trace or rows / layout.energy.mean()) / trace(inverse.x)
        least = (0.7 * TOLERANCE if is_thorough else 0.04 * min(gained, 30.0)) / min(devices, 1.5 * rows) * screened
        passes, gained, peak = passes + 1, 0.0, 0.0
        for n in range(devices):
            _add_promising(inverse, atoms, n, gamma[n], p[n], q[n], scale, 0.0 if is_thorough else ratio[n])
            if is_full(inverse) or n == devices - 1:
                gained += _visit(inverse, gamma, ratio, layout.energy, one_delay, least, not is_thorough)
        for n in range(devices):
            for power in gamma[n]:
                peak = max(peak, power * layout.energy[n])
        if peak > layout.limit:
            return 0, gamma, ratio, inverse.x[:, :rows], inverse.x[:, padded(rows) :]

    if not one_delay:
        _keep_strongest(gamma)
        rebuild(inverse, atoms, empty, residual, gamma)
    for n in range(0 if screened else devices):  # a last visit that changes nothing, for the ratios
        _add_promising(inverse, atoms, n, gamma[n], p[n], q[n], 0.0, 0.0)
        if is_full(inverse) or n == devices - 1:
            _visit(inverse, gamma, ratio, layout.energy, True, np.inf, False)
    return passes, gamma, ratio, inverse.x[:, :rows], inverse.x[:, padded(rows) :]


@step
def _add_promising(
    inverse: Inverse, atoms: Matrix, n: int, gamma: Reals, p: Reals, q: Reals, scale: float, own_ratio: float
) -> None:
    """Device n's own atom, and those whose ratio scale·p/q may do better: all of them, if `own_ratio` is 0.

    An atom with p ≤ q cannot, even with its device out of Σ, by Cauchy and Schwarz.
    """
    best, bar = -1, 0.95
    for d in range(len(p)):
        bar = max(bar, 0.6 * own_ratio) if gamma[d] > 0 else bar
    for d in range(len(p)):
        ratio = scale * p[d] / q[d]
        if gamma[d] > 0 or (ratio > 0.98 and own_ratio == 0):
            add_to_batch(inverse, atoms, n, d)
        elif ratio > bar and own_ratio > 0:
            best, bar = d, ratio
    if best >= 0:
        add_to_batch(inverse, atoms, n, best)


@step
def _visit(
    inverse: Inverse, gamma: Reals, ratio: Reals, energy: Reals, one_delay: bool, least: float, over_relax: bool
) -> float:
    """Update the batch's devices in order, or without `one_delay` its single atoms. Returns what f had to gain."""
    count, start, gained = respond(inverse), 0, 0.0
    while start < count:
        n, stop = inverse.devices[start], start + 1
        while one_delay and stop < count and inverse.devices[stop] == n:
            stop += 1
        fall, ratio[n] = _update_block(inverse, gamma[n], energy[n], start, stop, least, over_relax)
        start, gained = stop, gained + fall
    flush(inverse)
    return gained


@step
def _update_block(
    inverse: Inverse, gamma: Reals, energy: float, start: int, stop: int, least: float, over_relax: bool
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
            if over_relax and power > 0 and abs(change * q) < 0.3:  # over-relaxation, which saves a pass or two
                change = max(1.15 * change, -power)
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
