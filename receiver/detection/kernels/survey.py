"""Every device's evidence, under a prior whose load and levels are learnt from the block itself."""

import math

import numpy as np

from receiver.arrays import Reals
from receiver.detection.kernels.belief import Belief, Records, as_told, log_ratio, rest, share
from receiver.detection.kernels.jit import inline, kernel, step

_STEPS = 8  # The most steps of expectation-maximisation, whose estimates only shape a prior.
_CONVERGED = 0.1  # A step that moves the estimates by less is the last.
_GUESSED = 3.0  # The devices that the first guess counts for, beside the block's own.
_UNDERFLOW = 20.0  # A term whose log lies this far under the likeliest power's is left out.
_NEGLIGIBLE = 7.0  # A level whose log-likelihood lies this far under a lower level's ends the sum over levels.


@kernel
def survey(roster: Records, mean: float, belief: Belief) -> tuple[float, float]:
    """Give each device its evidence and probabilities, where silent devices' ratios have this mean.

    The chances of the levels, the load and the trust are learnt by expectation-maximisation from the belief's own.
    The chances change in place, and the other two are returned.
    """
    devices, count = len(roster), len(belief.levels)
    # For each level and then the one that is told: the likelihood at the device's place, and that at any place.
    here, anywhere, silent = np.zeros((devices, count + 1)), np.zeros((devices, count + 1)), np.empty(devices)
    for n in range(devices):
        roster[n].evidence = _likelihoods(roster, n, mean, belief, here[n], anywhere[n])
        silent[n] = math.exp(-roster[n].evidence)

    guess, load, trust, counts = belief.chances.copy(), belief.load, belief.trust, np.empty(count)
    for _ in range(_STEPS):
        active, untold, total = 0.0, 0, 0.0
        trusted, told = _GUESSED * belief.trust, _GUESSED
        for k in range(count):
            counts[k] = 0
        for n in range(devices):
            own, is_untold = trust * _has_level(belief, n), math.isnan(belief.told[n].activity)
            chance, likelihood = load if is_untold else belief.told[n].activity, _mixed(belief, own, anywhere, n)
            scale = chance / (chance * likelihood + (1 - chance) * silent[n])
            active, untold = active + is_untold * scale * likelihood, untold + is_untold
            trusted, told = trusted + scale * own * anywhere[n, count], told + (own > 0) * scale * likelihood
            for k in range(count):
                counts[k] += scale * (1 - own) * anywhere[n, k]
        before = load
        load, trust = (active + 0.5) / (untold + 2), min(trusted / told, belief.trust)
        for k in range(count):
            counts[k] = counts[k] * belief.chances[k] + _GUESSED * guess[k]
            total += counts[k]
        moved = abs(load / before - 1)
        for k in range(count):
            moved, belief.chances[k] = moved + abs(counts[k] / total - belief.chances[k]), counts[k] / total
        if moved < _CONVERGED:
            break
    for n in range(devices):
        own, chance = trust * _has_level(belief, n), belief.told[n].activity
        chance, likelihood = load if math.isnan(chance) else chance, _mixed(belief, own, anywhere, n)
        scale = chance / (chance * likelihood + (1 - chance) * silent[n])
        roster[n].evidence += math.log(likelihood)
        roster[n].probability, roster[n].here = scale * likelihood, scale * _mixed(belief, own, here, n)
    return load, trust


@step
def _likelihoods(roster: Records, n: int, mean: float, belief: Belief, here: Reals, anywhere: Reals) -> float:
    """Over that of silence, and over a scale whose log is returned. Its other places count with a usual ratio."""
    device, antennas = roster[n], belief.antennas
    ratio, cavity = max(device.ratio / mean, 1e-9), device.cavity * mean / belief.noise
    chance, usual = share(belief, n, device.place, ratio, device.is_tried > 0), min(ratio, 1.0)
    told = as_told(belief, n, ratio, cavity, device.alignment)
    top, highest = max(log_ratio(antennas, ratio, 1 / max(ratio, 1.0)), told.log_ratio), -math.inf
    if told.trust:
        here[-1] = chance * math.exp(told.log_ratio - top)
        anywhere[-1] = here[-1] + (1 - chance) * math.exp(
            as_told(belief, n, usual, cavity, math.nan).log_ratio - top
        )
    for k in range(len(belief.levels)):
        left = rest(belief, k, ratio, cavity)
        value, lower = log_ratio(antennas, ratio, left) - top, antennas * (1 - left) * (ratio - usual)
        if value < highest - _NEGLIGIBLE:
            break
        highest = max(highest, value)
        if value > -_UNDERFLOW or k == 0:
            here[k] = chance * math.exp(value)
            anywhere[k] = here[k] + ((1 - chance) * math.exp(value - lower) if lower < _UNDERFLOW else 0)
    return top


@inline
def _has_level(belief: Belief, n: int) -> bool:
    return bool(belief.told[n].snr > 0 or belief.told[n].steady > 0)


@inline
def _mixed(belief: Belief, trust: float, likelihoods: Reals, n: int) -> float:
    total = 0.0
    for k in range(len(belief.levels)):
        total += belief.chances[k] * likelihoods[n, k]
    return float(trust * likelihoods[n, -1] + (1 - trust) * total + 1e-300)
