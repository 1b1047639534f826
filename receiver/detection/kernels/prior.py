"""The prior of `bayes`: a device is silent, or has one delay and one of a few levels around its nominal power."""

import math
from typing import NamedTuple

import numpy as np

from receiver.arrays import Reals
from receiver.detection.kernels.jit import allocating, step

_LOWEST = 0.25  # of the nominal power; each further level is twice the last
_MOST_LEVELS = 28


class Prior(NamedTuple):
    """`chances` is learnt from the block, starting from `guess`."""

    shares: Reals  # (devices, atoms): the chance that an active device has this atom
    nominal: Reals  # each device's power over the noise
    levels: Reals  # as multiples of it
    guess: Reals  # the share of active devices at each level
    chances: Reals  # that a device is active, at each level
    counts: Reals  # of devices at each level, as the posteriors add up


@allocating
def new_prior(shares: Reals, nominal: Reals, energy: Reals, signal: float) -> Prior:
    """For a block of this signal energy, with levels up to that of one device that has it all."""
    weakest, total = math.inf, 0.0
    for n in range(len(nominal)):
        weakest, total = min(weakest, nominal[n] * energy[n]), total + nominal[n] * energy[n]
    count = min(max(int(math.log2(signal / weakest / _LOWEST)) + 2, 5), _MOST_LEVELS)
    prior = Prior(shares, nominal, np.empty(count), np.empty(count), np.empty(count), np.zeros(count))
    load = min(max(signal / total, 1 / len(nominal)), 0.5)
    for k in range(count):
        prior.levels[k] = _LOWEST * 2.0**k
        prior.guess[k] = 0.47 * math.exp(-abs(math.log2(prior.levels[k]))) + 0.005
        prior.chances[k] = load * prior.guess[k]
    return prior


@step
def learn(prior: Prior) -> None:
    """A step of expectation-maximisation, in which the guess counts as much as one more device."""
    for k in range(len(prior.levels)):
        prior.chances[k] = (prior.counts[k] + prior.guess[k]) / (len(prior.nominal) + 2)
        prior.counts[k] = 0


@step
def weigh(prior: Prior, n: int, ratio: Reals, tau: Reals, antennas: int, weights: Reals) -> None:
    """Device n's posterior over (delay, level), from each delay's view of its channel in noise of variance τ.

    With r that view's mean power over τ, and β = γ/(γ + τ), the log-likelihood ratio is M·(βr + ln(1 - β)).
    """
    delays, levels = weights.shape
    silent, largest = 1.0, 0.0
    for d in range(delays):
        for k in range(levels):
            rest = tau[d] / (prior.nominal[n] * prior.levels[k] + tau[d])
            weights[d, k] = antennas * ((1 - rest) * ratio[d] + math.log(rest))
            largest = max(largest, weights[d, k])
    for k in range(levels):
        silent -= prior.chances[k]
    total = silent * math.exp(-largest)
    for d in range(delays):
        for k in range(levels):
            below = weights[d, k] - largest
            weights[d, k] = prior.chances[k] * prior.shares[n, d] * math.exp(below) if below > -25 else 0.0
            total += weights[d, k]
    for d in range(delays):
        for k in range(levels):
            weights[d, k] /= total
            prior.counts[k] += weights[d, k]
