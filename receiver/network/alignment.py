"""Lining a site's blocks up with the network's. An *offset* is the network's block number less the site's."""

import statistics
from collections.abc import Mapping

import numpy as np

from receiver.arrays import Reals

_CLEAR = 6.0  # standard deviations, by which the right offset stands out. Chance gives it about once in 10⁹
_AHEAD = 1.5  # times the next best, since devices that send periodically make several offsets fit
_SURE = 4.0  # More evidence than this counts no more, so that a few strong devices do not decide.


def trace(ratios: Reals) -> Reals:
    """Who seems to have sent in a block."""
    return ratios.clip(0, _SURE)


def by_time(own: Mapping[int, float], known: Mapping[int, float]) -> int | None:
    """From the time stamps of a site's blocks and of the network's, by number. None if none coincide."""
    if len(known) < 2:
        return None
    numbers, times = np.array(list(known)), np.array(list(known.values()))
    half = np.ptp(times) / np.ptp(numbers) / 2
    apart = np.abs(np.subtract.outer(list(own.values()), times))
    votes = [int(numbers[row.argmin()]) - block for block, row in zip(own, apart, strict=True) if row.min() < half]
    return statistics.mode(votes) if votes else None


def by_evidence(own: Mapping[int, Reals], known: Mapping[int, Reals]) -> int | None:
    """From the blocks' traces: sites hear some of the same devices. None unless one offset is clearly right."""
    if min(len(own), len(known)) < 2:
        return None
    ours, theirs = (np.array(list(each.values()), np.float32) for each in (own, known))
    ours, theirs = (each - each.mean(axis=0) for each in (ours, theirs))  # a device that always sends says nothing
    offsets, which = np.unique(np.subtract.outer(list(known), list(own)).ravel(), return_inverse=True)
    # Each sum is over the root of its own terms' squares, which keeps a sparse cell's chance meetings small.
    sums, squares = (np.bincount(which, (theirs**power @ ours.T**power).ravel()) for power in (1, 2))
    deviations = sums / np.sqrt(squares + 1e-9)
    second, best = np.argsort(deviations)[-2:]
    return int(offsets[best]) if deviations[best] > max(_CLEAR, _AHEAD * deviations[second]) else None
