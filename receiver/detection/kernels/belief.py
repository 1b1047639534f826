"""Weighing one atom: from its cavity and what is believed of its device, to evidence and a posterior.

The *cavity* is what the block says of an atom's channel x, given all the other atoms: μ = x + noise of variance c.
Its ratio is r = ‖μ‖²/c. At the power γ, with β = γ/(γ + c), the log-likelihood ratio is M·(βr + ln(1 - β)).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Matrix, Reals
from receiver.detection.kernels.jit import inline, step
from receiver.detection.kernels.quantile import tries

Records = NDArray[Any]

# The chance that what is told of a device is wrong. It is also the share of the ceiling that is spent on that case.
DISTRUST = 0.05
NEAR = 3.0  # The standard deviations within which a device counts as being where it was told.

TOLD = np.dtype(
    [
        ("activity", float),  # NaN where it is not told
        ("snr", float),  # 0 where it is not told
        ("steady", float),  # the power of the channel's steady part, in the stream's units
        ("place", float, 2),
        ("width", float, 2),  # the standard deviation of the place. It is infinite along an axis that is not told
        ("delays", float),  # with `spans`, the extent of a search near that place
        ("spans", float, 2),
    ]
)


class Belief(NamedTuple):
    """What a fit believes of the devices. Powers are in units of the noise in Σ."""

    told: Records  # a TOLD record for each device
    directions: (
        Matrix  # (devices, columns of F): of the steady channels, at unit norm. With no rows if none is told
    )
    levels: Reals  # that a device may have. The last stands for all that are higher
    chances: Reals  # of each level, for an active device
    load: float  # the chance that a device is active, where that is not told
    trust: float  # the chance that it has the level and the direction that are told, where they are
    antennas: float  # that count as independent
    noise: float  # in Σ, in the stream's units
    unit: float  # the noise to which the SNRs that are told refer
    taken: float  # what fitting the devices' places takes of the residual, over what it leaves
    delays: float  # with `spans`, the extent of the whole search
    spans: tuple[float, float]
    points: int  # of the screen


NO_BELIEF = Belief(
    np.zeros(0, TOLD),
    np.zeros((0, 0), complex),
    np.ones(1),
    np.ones(1),
    0.0,
    0.0,
    1.0,
    1.0,
    1.0,
    0.0,
    1.0,
    (0.0, 0.0),
    1,
)


@inline
def distance(told: Any, place: Reals) -> float:
    """The square of the standard deviations between a place and the one that is told."""
    return float(
        ((place[0] - told.place[0]) / told.width[0]) ** 2 + ((place[1] - told.place[1]) / told.width[1]) ** 2
    )


@step
def share(belief: Belief, n: int, place: Reals, ratio: float, is_refined: bool) -> float:
    """The prior chance that an active device lies within this peak of the likelihood (Laplace's approximation).

    A point of the screen stands for all the places that are nearest to it.
    """
    told, peak = belief.told[n], max(ratio, 1.0)
    anywhere = 1 / tries(belief.delays, belief.spans[0], belief.spans[1], belief.antennas, peak)
    anywhere = anywhere if is_refined else max(anywhere, 1 / belief.points)
    if told.width[0] == told.width[1] == math.inf:
        return anywhere
    near = math.exp(-distance(told, place) / 2) / tries(
        told.delays, told.spans[0], told.spans[1], belief.antennas, peak
    )
    return DISTRUST * anywhere + (1 - DISTRUST) * near


@inline
def activity(belief: Belief, n: int) -> float:
    told: float = belief.told[n].activity
    return belief.load if math.isnan(told) else told


@inline
def rest(belief: Belief, k: int, ratio: float, cavity: float) -> float:
    """1 - β at level k. The last level rises to the power that is likeliest, which makes its update that of BCD."""
    fixed: float = cavity / (belief.levels[k] + cavity)
    return min(fixed, 1 / ratio) if k == len(belief.levels) - 1 else fixed


@inline
def log_ratio(antennas: float, ratio: float, rest: float) -> float:
    return antennas * ((1 - rest) * ratio + math.log(rest))


class AsTold(NamedTuple):
    """The hypothesis that a device has the level and the steady channel h that are told."""

    trust: float  # its prior chance, which is 0 if neither is told
    log_ratio: float
    rest: float  # 1 - β, for the power that is not steady
    steady: float  # ‖h‖²/c
    along: float  # |hᴴμ|/c
    coherence: float  # the posterior mean of the cosine of the error in h's phase


@step
def as_told(belief: Belief, n: int, ratio: float, cavity: float, alignment: float) -> AsTold:
    """`alignment` is the squared cosine between the cavity's mean and h. If it is NaN, only the level counts."""
    told = belief.told[n]
    if not told.snr and not told.steady:
        return AsTold(0.0, -math.inf, 1.0, 0.0, 0.0, 0.0)
    steady = told.steady / (belief.noise * cavity)
    scattered = max(told.snr * belief.unit / cavity - steady, DISTRUST * steady)
    if math.isnan(alignment):
        scattered, steady, alignment = scattered + steady, 0.0, 0.0
    left, along = 1 / (1 + scattered), math.sqrt(ratio * steady * alignment)
    # An unknown phase adds ln I₀(x). This is the integral of Amos's bound on I₁/I₀, and is right to 0.25.
    x = 2 * belief.antennas * along * left
    root = math.sqrt(x * x + 2.25)
    bessel = root - 1.5 - math.log((root + 0.5) / 2) / 2
    total = log_ratio(belief.antennas, ratio, left) + bessel - belief.antennas * steady * left
    return AsTold(belief.trust, total, left, steady, along, x / (root + 0.5))


class Posterior(NamedTuple):
    """Of an atom's channel, whose mean is (1 - rest)·μ + pull·h, with h at the phase of μ."""

    log_odds: float  # that the device is active at this atom
    rest: float
    pull: float
    left: float  # 1 - variance/c


@step
def posterior(belief: Belief, n: int, ratio: float, cavity: float, alignment: float, chance: float) -> Posterior:
    """`chance` is the prior's share for this atom."""
    told, active = as_told(belief, n, ratio, cavity, alignment), activity(belief, n)
    # No level does better than the likeliest power, so no exponential below overflows.
    top = max(log_ratio(belief.antennas, ratio, 1 / max(ratio, 1.0)), told.log_ratio)
    weight = told.trust * math.exp(told.log_ratio - top)
    total, rests, squares = weight, weight * told.rest, weight * told.rest**2
    for k in range(len(belief.levels)):
        left = rest(belief, k, ratio, cavity)
        each = (1 - told.trust) * belief.chances[k] * math.exp(log_ratio(belief.antennas, ratio, left) - top)
        total, rests, squares = total + each, rests + each * left, squares + each * left**2
    log_odds = math.log(total * chance * active / (1 - active) + 1e-300) + top
    silent = 1 / (1 + math.exp(min(log_odds, 700.0)))
    scale = (1 - silent) / (total + 1e-300)
    rests, squares, steady = silent + scale * rests, silent + scale * squares, scale * weight * told.rest
    pull = steady * told.coherence
    spread = (squares - rests**2) * ratio + 2 * pull * (rests - told.rest) * told.along
    return Posterior(log_odds, rests, pull, rests - spread - (steady * told.rest - pull**2) * told.steady)
