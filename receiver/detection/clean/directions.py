"""What stands out of the residual in one direction: an interferer's path, or a strong device's distortion.

An interferer is nulled, which costs one antenna. What the devices leave there is projected out in time, which costs
one row: it holds the interferer's waveform, and so takes along whatever an error in the direction lets through.

A device that is not quite the model leaves the difference over with its own channel, which must not be nulled.
"""

import math
from typing import NamedTuple

import numpy as np

from receiver.arrays import Integers, Matrix
from receiver.detection.clean.levels import CHANCE
from receiver.detection.model.residual import Residual

_LEAST_POWER = 2.0  # Over the other directions' mean. A weaker source costs less than the antenna that nulls it.
_RANGE = 10  # Beside a source so many times stronger, a device of our own may not have been fitted yet.
_LEAST_RISE = 1.5  # Over the next direction. Without such a gap, the noise itself is correlated.
_CROWD_RISE = 2.8  # The same for a crowd's own strongest direction, which neighbouring antennas share.
_CROWD_ODDS = 6.0  # By so much the devices that are not sure can favour that direction more than the whole crowd.
_UNEQUAL = 8.0  # Of the antennas' residual powers. Beyond it they are made alike before a weak source is judged.
_STANDS_OUT = -math.log(CHANCE)  # The ratio in one direction that a silent device does not reach at one place.
_OWNER = 2 * _STANDS_OUT  # The same at the best of 10,000 places.
_COINCIDENCE = 0.05  # The chance that an interferer passes for the strongest device's distortion.


class Direction(NamedTuple):
    weights: Matrix  # (antennas,), of unit norm: samples @ weights is what comes from there
    energy: float  # that it adds to ‖W‖²
    is_own: bool  # it is a device's channel
    hidden: Integers  # the sure devices that do not stand out there


def directions(
    w: Matrix, samples: Matrix, channels: Matrix, span: Matrix, residual: Residual, is_crowded: bool
) -> list[Direction]:
    """Those that stand out in W, strongest first. Half of the antennas are left without a null.

    `w` and `samples` are (rows, antennas). `channels` are those of the sure devices, each scaled so that its energy
    is its ratio. `span` projects onto the directions that are not yet nulled.
    """
    found: list[Direction] = []
    distinct, remaining = 0, round(float(span.trace().real))
    nulls = remaining - len(span) // 2 - len(span) % 2
    whole = float(np.vdot(w, w).real)
    while remaining > 1:
        gram = w.conj().T @ w
        # On the antennas' correlation, so that one loud antenna does not pass for a source.
        scale = np.sqrt(np.maximum(gram.diagonal().real / np.maximum(span.diagonal().real, 1e-3), 1e-300))
        values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
        # Noise passes Marchenko and Pastur's edge by 2/√rows about once in 10,000 blocks.
        chance = (1 + (math.sqrt(remaining) + 2) / math.sqrt(residual.free_rows)) ** 2
        if not values[-1] * (remaining - 1) > max(chance, _LEAST_POWER) * values[:-1].sum():
            break
        if values[-1] < remaining / 2 and scale.max() ** 2 > _UNEQUAL * scale.min() ** 2:
            break
        weights = span @ (vectors[:, -1] * scale)
        weights /= np.linalg.norm(weights)
        along, total = float(np.linalg.norm(w @ weights) ** 2), float(gram.trace().real)
        energy = max(along - (total - along) / (remaining - 1), 1e-3 * along)
        ratios = np.abs(channels @ weights) ** 2 * (whole / (along * residual.mean))
        is_own = _is_a_channel(weights, channels[ratios > _OWNER], remaining)
        nulls -= not is_own
        if nulls < 0 or (found and energy * _RANGE < found[0].energy):
            break
        found.append(Direction(weights, energy, is_own, np.flatnonzero(ratios < _STANDS_OUT)))
        heard, share = np.linalg.norm(samples @ weights) ** 2, along / total
        in_block = heard / np.linalg.norm(samples) ** 2
        away = np.eye(len(span)) - np.outer(weights, weights.conj())
        w, samples, channels, span, remaining = (
            w @ away,
            samples @ away,
            channels @ away,
            span @ away,
            remaining - 1,
        )
        # A crowd at correlated antennas has a strong direction too, but no more so in what a fit leaves.
        is_like_block = share * (1 - in_block) < _CROWD_ODDS * in_block * (1 - share)
        if is_crowded and is_like_block and in_block * (remaining + 1) > _LEAST_POWER:
            is_distinct = heard > _CROWD_RISE * np.linalg.norm(samples, 2) ** 2
        else:
            is_distinct = values[-1] > _LEAST_RISE * values[-2] or along > _LEAST_RISE * np.linalg.norm(w, 2) ** 2
        distinct = len(found) if is_distinct else distinct
    return found[:distinct]


def _is_a_channel(weights: Matrix, channels: Matrix, antennas: int) -> bool:
    """A random direction misses a channel by a squared sine under x with the chance x^(antennas - 1)."""
    along = np.abs(channels @ weights) ** 2
    misses = (1 - along / (np.abs(channels) ** 2).sum(axis=1))[np.argsort(-along)]
    chances = _COINCIDENCE / np.arange(1, len(misses) + 1) ** 2
    return bool((misses < np.minimum(chances ** (1 / (antennas - 1)), 0.5)).any())
