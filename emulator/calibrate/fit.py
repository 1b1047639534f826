"""The weights with which the fewest devices are missed, while each scene keeps under its ceiling."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, xlogy

from emulator.calibrate.trials import RATES, Trial
from receiver.arrays import Reals

_AIM = 0.75  # of the ceiling, so that a scene that was not tried also keeps under it
_MISS_PRICE = 30.0  # of e times the misses in a scene, beside the deviance of its surplus false alarms
_FEW_MISSES = 0.01  # a rate under which they hardly count
_SOFTNESS = 0.03  # of a decision, in ln(stretch), which gives the counts a slope
_HIGHEST = 16  # silent devices of a block, beyond which none comes near the threshold
_RIDGE = 0.1


class Series(NamedTuple):
    """The trials of one scene by one method."""

    features: Reals  # (blocks, rates, weights)
    silent: Reals  # (blocks, rates, the highest silent devices)
    active: Reals  # (blocks, active devices)
    allowed: Reals  # (rates,): false alarms

    @classmethod
    def of(cls, trials: Sequence[Trial]) -> "Series":
        features, silent, active = (np.array(each) for each in zip(*trials, strict=True))
        return cls(features, np.sort(silent)[:, :, -_HIGHEST:], active, np.array(RATES) * silent[:, 0].size)

    def false_alarms(self, weights: Reals) -> Reals:
        """The rate at each of RATES, over that setting."""
        return np.asarray((self.silent >= (self.features @ weights)[:, :, None]).sum(axis=(0, 2)) / self.allowed)

    def loss(self, weights: Reals) -> tuple[float, Reals]:
        """And its gradient."""
        stretch, usual, aim = self.features @ weights, RATES.index(1e-3), _AIM * self.allowed
        alarms = expit((self.silent - stretch[:, :, None]) / _SOFTNESS)
        misses = expit((stretch[:, usual, None] - self.active) / _SOFTNESS)
        counts, missed = np.maximum(alarms.sum(axis=(0, 2)), aim), misses.sum() + _FEW_MISSES * (misses.size or 1)
        value = np.sum(xlogy(counts, counts / aim) - counts + aim) + _MISS_PRICE * np.log(missed)
        slopes = -(alarms * (1 - alarms)).sum(axis=2) * np.log(counts / aim)
        slopes[:, usual] += _MISS_PRICE * (misses * (1 - misses)).sum(axis=1) / missed
        return float(value), np.tensordot(slopes, self.features) / _SOFTNESS


def fit(all_series: Sequence[Series]) -> Reals:
    """The table's weights, in its order."""

    def loss(weights: Reals) -> tuple[float, Reals]:
        values, gradients = zip(*(series.loss(weights) for series in all_series), strict=True)
        return float(sum(values) + _RIDGE * weights @ weights), np.sum(gradients, axis=0) + 2 * _RIDGE * weights

    return np.asarray(minimize(loss, np.zeros(all_series[0].features.shape[2]), jac=True, method="L-BFGS-B").x)
