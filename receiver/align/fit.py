"""From sightings to a grid: how fast it drifts, and where its window lies."""

import math
from typing import NamedTuple

import numpy as np

from receiver.align.fine import Sightings
from receiver.arrays import Reals

_SIGHTING_ERROR = 0.1  # symbols, of a weak device's position


class Measured(NamedTuple):
    value: float
    error: float  # the standard deviation; infinite where the sightings cannot tell


def drift(seen: Sightings, max_delay: int) -> Measured:
    """In symbols a block."""
    blocks, positions = (seen["block"] - seen["block"][0]).astype(float), seen["position"]
    ways = _drift_of_blocks(blocks, positions, max_delay), _drift_of_devices(blocks, seen["device"], positions)
    return min(ways, key=lambda way: way.error)


def extent(values: Reals, share: float = 0.002) -> tuple[float, float]:
    """The least and the largest, but for this share of outliers at each end."""
    ordered, outliers = np.sort(values), round(share * (len(values) - 1))
    return float(ordered[outliers]), float(ordered[-1 - outliers])


def with_whole_delays(start: float, positions: Reals) -> float:
    """The nearest start after which these positions lie by whole symbols."""
    part = float(np.angle(np.exp(2j * np.pi * positions).sum())) / (2 * np.pi)
    return part + round(start - part)


def _drift_of_blocks(blocks: Reals, positions: Reals, max_delay: int) -> Measured:
    """From the middle of each block's delays, which holds still even if each device's delay does not.

    The window's own middle lies anywhere within the room that the delays leave, so a full block weighs more.
    """
    order = np.lexsort((positions, blocks))
    numbers, firsts, counts = np.unique(blocks[order], return_index=True, return_counts=True)
    earliest, latest = positions[order[firsts]], positions[order[firsts + counts - 1]]
    weights = 1 / ((max_delay - (latest - earliest)).clip(0) ** 2 / 12 + _SIGHTING_ERROR**2)
    x, y = (
        (each - np.average(each, weights=weights)) * np.sqrt(weights) for each in (numbers, (earliest + latest) / 2)
    )
    return _slope(x, y, len(numbers) - 2)


def _drift_of_devices(blocks: Reals, devices: Reals, positions: Reals) -> Measured:
    """From each device against itself, which is far finer where devices keep their delays."""
    _, group, counts = np.unique(devices, return_inverse=True, return_counts=True)
    x, y = (each - (np.bincount(group, each) / counts)[group] for each in (blocks, positions))
    return _slope(x, y, len(blocks) - len(counts) - 1)


def _slope(x: Reals, y: Reals, freedom: int) -> Measured:
    if freedom < 3:
        return Measured(0.0, math.inf)
    slope = float(x @ y / (x @ x))
    return Measured(slope, math.sqrt(np.sum((y - slope * x) ** 2) / (freedom - 2) / (x @ x)))
