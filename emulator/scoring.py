"""Detections against the truth: errors, and rates with their intervals."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special

from emulator.scene import Truth


class Errors(NamedTuple):
    """One block's counts. A device declared with the wrong delay is a miss."""

    misses: int
    active: int
    false_alarms: int
    silent: int


def count_errors(truth: Truth, devices: ArrayLike, delays: ArrayLike, total: int) -> Errors:
    """The errors in one block of a cell with `total` devices."""
    devices = np.asarray(devices, np.int64)
    misses = len(truth.devices) - len(hits(truth, devices, delays)[0])
    false_alarms = np.count_nonzero(~np.isin(devices, truth.devices))
    return Errors(misses, len(truth.devices), int(false_alarms), total - len(truth.devices))


def hits(truth: Truth, devices: ArrayLike, delays: ArrayLike) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Where those declared with the right delay stand in the truth, and among the declared."""
    _, true, declared = np.intersect1d(truth.devices, np.asarray(devices, np.int64), return_indices=True)
    is_right = np.abs(np.asarray(delays)[declared] - truth.delays[true]) < truth.right_within
    return true[is_right], declared[is_right]


def delay_squares(truth: Truth, devices: ArrayLike, delays: ArrayLike) -> float:
    """The sum of the hits' squared errors."""
    true, declared = hits(truth, devices, delays)
    return float(np.sum((np.asarray(delays)[declared] - truth.delays[true]) ** 2))


@dataclass(frozen=True)
class Rate:
    """A rate, and its 95% interval. With no trials there is no value, and the interval is 0 to 1."""

    errors: int
    trials: int
    low: float
    high: float

    @property
    def value(self) -> float | None:
        return self.errors / self.trials if self.trials else None

    def __str__(self) -> str:
        return "no trials" if self.value is None else f"{self.value:.1e} ({self.low:.1e} to {self.high:.1e})"

    @classmethod
    def over_blocks(cls, errors: ArrayLike, trials: ArrayLike) -> "Rate":
        """The rate of per-block counts.

        Errors cluster within a block, so the interval is Clopper and Pearson's on an effective number of
        trials: as many independent ones as would give the variance seen between blocks, and never more.
        """
        each, out_of = np.asarray(errors, float), np.asarray(trials, float)
        total, count, blocks = each.sum(), out_of.sum(), len(each)
        if count == 0:
            return cls(0, 0, 0.0, 1.0)
        rate, effective = total / count, count if blocks > 1 else 1.0
        if blocks > 1 and 0 < rate < 1:
            variance = np.sum((each - rate * out_of) ** 2) * blocks / (blocks - 1) / count**2
            widening = (special.stdtrit(blocks - 1, 0.975) / special.ndtri(0.975)) ** 2
            effective = rate * (1 - rate) / max(variance * widening, rate * (1 - rate) / count)
        bad, good = rate * effective, (1 - rate) * effective
        low = special.betaincinv(bad, good + 1, 0.025) if bad else 0.0
        high = special.betaincinv(bad + 1, good, 0.975) if good else 1.0
        return cls(int(total), int(count), float(low), float(high))


def rates(blocks: ArrayLike) -> tuple[Rate, Rate]:
    """The miss rate and the false-alarm rate of a list of `Errors`."""
    misses, active, false_alarms, silent = np.reshape(blocks, (-1, 4)).T
    return Rate.over_blocks(misses, active), Rate.over_blocks(false_alarms, silent)
