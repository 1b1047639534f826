"""`fast-bcd`: the paper's likelihood and constraint, with block updates only where a screen expects a gain."""

import numpy as np

from receiver.detection.inverse import Inverse, enlist, is_full, new_inverse, rebuild
from receiver.detection.kernels.algebra import Integers, Matrix, Reals, energy, padded, trace
from receiver.detection.kernels.jit import allocating, kernel, step
from receiver.detection.problem import MAX_SWEEPS, TOLERANCE, Atoms, Dictionary, Fit
from receiver.detection.screen import energies_through, noise_only, quadratic_forms, ratios
from receiver.detection.visit import Estimate, keep_accurate, keep_strongest, visit_batch

# What the last sweep gained decides what the next one does. These set the speed, and not where the descent ends.
_EXACT_Q_BELOW = 3.0  # until then q is taken as ‖s‖²·tr(Σ⁻¹)/rows, which is within about 10%
_SCREEN_ABOVE = 0.03  # below it, few atoms still enter
_FINAL_BELOW = 3.0  # times the tolerance
_STRETCH = 1.15  # over-relaxation, which saves a sweep or two
_WORKING_SET = 3  # devices for each row of a block
_NONE = np.zeros((0, 0))


def fast_bcd(
    atoms: Atoms, factor: Matrix, start: Fit | None = None, tolerance: float = TOLERANCE, matched: Reals = _NONE
) -> Fit:
    """Descend until a sweep over every atom that could lower f gains no more than the tolerance.

    `matched` is every atom's ratio against the noise alone, if that is at hand.
    """
    room = _WORKING_SET * len(factor)
    if atoms.devices <= 1.5 * room:
        return atoms.solve(_descend, factor, _gamma(atoms, start), matched, tolerance)

    # A massive cell: descend on the most promising devices, until a screen of the others finds nothing to gain.
    fit, chosen = start or noise_only(atoms, factor), np.zeros(0, np.int64)
    for rounds in range(MAX_SWEEPS):
        ratio = ratios(atoms, fit.x, exact=rounds > 1).max(axis=1)
        excess = (np.delete(ratio, chosen) - 1.0).clip(0)
        if rounds > 2 and np.sum(excess - np.log1p(excess)) <= tolerance / 2:
            break
        ratio[fit.power > 0] = np.inf
        count = min(max(room, int(np.count_nonzero(fit.power)) + room // 2), atoms.devices)
        chosen = np.sort(np.argpartition(-ratio, count - 1)[:count])
        rough = max(tolerance, 30.0 / 10**rounds) if rounds < 2 else tolerance / 2
        fit = fit_among(atoms, factor, chosen, fit if rounds or start else None, rough)
    return fit


def _gamma(atoms: Atoms, start: Fit | None) -> Reals:
    return start.gamma(atoms.delays) if start else np.zeros((atoms.devices, atoms.delays))


def fit_among(atoms: Atoms, factor: Matrix, chosen: Integers, start: Fit | None, tolerance: float) -> Fit:
    """The descent over the `chosen` devices, with the others silent."""
    part = atoms.subset(chosen).solve(_descend, factor, _gamma(atoms, start)[chosen], _NONE, tolerance)
    whole = Fit(np.zeros(atoms.devices), np.zeros(atoms.devices, np.int64), np.ones(atoms.devices), *part[3:])
    whole.power[chosen], whole.delay[chosen], whole.ratio[chosen] = part[:3]
    return whole


@kernel
def _descend(
    dictionary: Dictionary, factor: Matrix, start: Reals, matched: Reals, tolerance: float
) -> tuple[Reals, Integers, Reals, Matrix, int]:
    devices, delays, rows = dictionary.atoms.shape
    estimate = Estimate(start.copy(), np.ones(devices), dictionary.energy)
    inverse = new_inverse(factor, delays, dictionary.without_dc)
    w, p, q = inverse.x[:, padded(rows) :], np.empty((devices, delays)), np.empty((devices, delays))
    for n in range(devices):
        for d in range(delays):
            q[n, d] = dictionary.energy[n]
    if _count(start) == 0:
        _start_from_matched_filter(estimate, dictionary, w, matched, p)
    rebuild(inverse, dictionary.atoms, factor, estimate.gamma)

    sweeps, gained, q_trace, q_is_rough = 0, np.inf, float(rows), True
    while sweeps < MAX_SWEEPS:
        sweeps, final = sweeps + 1, gained < _FINAL_BELOW * tolerance
        if final or (q_is_rough and gained < _EXACT_Q_BELOW):
            quadratic_forms(inverse.x, dictionary.columns, q)
            q_trace, q_is_rough = trace(inverse.x), False
        screened = final or gained > _SCREEN_ABOVE
        if screened:
            energies_through(w, dictionary.columns, p)
        # An old q still serves, scaled by how far Σ⁻¹ has shrunk since.
        q_scale = trace(inverse.x) / q_trace if screened else np.inf
        least_gain = (0.7 * tolerance if final else 0.04 * min(gained, 30.0)) / (_count(estimate.gamma) + 1)
        stretch = 1.0 if final or sweeps <= 2 else _STRETCH
        gained = 0.0
        for n in range(devices):
            _enlist_promising(inverse, estimate, dictionary.atoms, n, p[n], q[n], q_scale, final)
            if is_full(inverse) or n == devices - 1:
                gained += visit_batch(inverse, estimate, True, least_gain, stretch)
        if not keep_accurate(inverse, estimate, dictionary, factor):
            sweeps = 0
            break
        if final and gained <= tolerance:
            break
    power, delay = keep_strongest(estimate.gamma)
    return power, delay, estimate.ratio, inverse.x, sweeps


@allocating
def _start_from_matched_filter(
    estimate: Estimate, dictionary: Dictionary, factor: Matrix, matched: Reals, p: Reals
) -> None:
    """Give the most promising devices, all at once, the power by which their best atom exceeds the block's mean."""
    if not len(matched):
        energies_through(factor, dictionary.columns, p)
    mean = 0.0
    for i in range(len(factor)):
        mean += energy(factor, i, 0) / len(factor)
    for n in range(len(p)):
        for d in range(p.shape[1]):
            ratio = matched[n, d] if len(matched) else p[n, d] / dictionary.energy[n]
            estimate.gamma[n, d] = (ratio - mean) / dictionary.energy[n]
    power, delay = keep_strongest(estimate.gamma)
    least = 0.0
    while True:  # a bar that rises until at most 1.3 devices a row pass it
        count, total = 0, 0.0
        for n in range(len(p)):
            if power[n] > least:
                count, total = count + 1, total + power[n]
            else:
                estimate.gamma[n, delay[n]] = 0
        if count <= 1.3 * len(factor):
            return
        least += 0.1 * (total / count - least) + 1e-3 * least


@step
def _enlist_promising(
    inverse: Inverse, estimate: Estimate, atoms: Matrix, n: int, p: Reals, q: Reals, q_scale: float, final: bool
) -> None:
    """Device n's own atom, and those that may do better.

    An atom with p ≤ q cannot, even with its device out of Σ, by Cauchy and Schwarz. A final sweep takes all the
    others, and an earlier one only the best, if its p/q is anywhere near the device's own.
    """
    best, bar = -1, 0.95
    for d in range(len(p)):
        if estimate.gamma[n, d] > 0:
            enlist(inverse, atoms, n, d)
            bar = max(bar, 0.6 * estimate.ratio[n])
    for d in range(len(p)):
        if estimate.gamma[n, d] == 0:
            ratio = p[d] / (q[d] * q_scale)
            if final and ratio > 0.98:
                enlist(inverse, atoms, n, d)
            elif not final and ratio > bar:
                best, bar = d, ratio
    if best >= 0:
        enlist(inverse, atoms, n, best)


@step
def _count(gamma: Reals) -> int:
    count = 0
    for power in gamma.flat:
        count += 1 if power > 0 else 0
    return count
