"""The block update of every descent: a device takes the best of its atoms in the batch, or falls silent."""

import math
from typing import NamedTuple

import numpy as np

from receiver.detection.inverse import Inverse, correct, enlist, flush, is_full, measure, rebuild, respond, update
from receiver.detection.kernels.algebra import Integers, Matrix, Reals
from receiver.detection.kernels.jit import allocating, step
from receiver.detection.likelihood import best_step, gain, growth, slack
from receiver.detection.problem import SINGLE_DEVICE_ENERGY, Dictionary


class Estimate(NamedTuple):
    """What a descent knows of the devices."""

    gamma: Reals  # (devices, delays)
    ratio: Reals  # r = p/q of each device at its last visit, with the device out of Σ
    energy: Reals  # ‖s‖² of each device


@step
def visit_batch(inverse: Inverse, estimate: Estimate, one_delay: bool, least_gain: float, stretch: float) -> float:
    """Update the batch's devices in order, or without `one_delay` its single atoms. Returns what f had to gain.

    An update that would gain no more than `least_gain` is left out. A small one is lengthened by `stretch`.
    """
    count, start, gained = respond(inverse), 0, 0.0
    while start < count:
        stop = start + 1
        while one_delay and stop < count and inverse.devices[stop] == inverse.devices[start]:
            stop += 1
        gained += _visit(inverse, estimate, start, stop, least_gain, stretch)
        start = stop
    flush(inverse)
    return gained


@step
def _visit(inverse: Inverse, estimate: Estimate, start: int, stop: int, least_gain: float, stretch: float) -> float:
    device, delays = inverse.devices[start], inverse.delays
    gamma, held = estimate.gamma[device], start
    for i in range(start, stop):
        if gamma[delays[i]] > 0:
            held = i
    power = gamma[delays[held]]
    q, p = measure(inverse, held)
    room = slack(q, power, estimate.energy[device])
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
    estimate.ratio[device] = ratio

    if best == held:  # one small update, in place of two large ones that nearly cancel
        change = best_step(q, p, power)
        fall = gain(q, p, change)
        if fall > least_gain:
            if power > 0 and abs(change * q) < 0.3:
                change = max(change * stretch, -power)
            update(inverse, held, change / growth(q, change), stop)
            gamma[delays[held]] += change
        return fall
    if power > 0:
        update(inverse, held, removal, stop)
    gamma[delays[held]], gamma[delays[best]] = 0.0, (ratio - 1) / best_q
    update(inverse, best, gamma[delays[best]] / ratio, stop)
    return float(ratio - 1 - math.log(ratio * room) + removal * p)


@step
def keep_accurate(inverse: Inverse, estimate: Estimate, dictionary: Dictionary, factor: Matrix) -> bool:
    """Call after each sweep. False if a device has grown too strong for this precision."""
    peak = 0.0
    for n in range(len(estimate.gamma)):
        for power in estimate.gamma[n]:
            peak = max(peak, power * estimate.energy[n])
    if SINGLE_DEVICE_ENERGY < peak <= dictionary.limit:
        # Taking a strong atom out of Σ⁻¹ magnifies its rounding errors, even in float64.
        rebuild(inverse, dictionary.atoms, factor, estimate.gamma)
    return peak <= dictionary.limit


@allocating
def keep_strongest(gamma: Reals) -> tuple[Reals, Integers]:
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
def measure_ratios(inverse: Inverse, estimate: Estimate, atoms: Matrix, delay: Integers) -> None:
    """Bring the ratio of each device that has power up to date, and change nothing else."""
    for n in range(len(atoms)):
        if estimate.gamma[n, delay[n]] > 0:
            enlist(inverse, atoms, n, delay[n])
        if is_full(inverse) or n == len(atoms) - 1:
            visit_batch(inverse, estimate, True, math.inf, 1.0)
