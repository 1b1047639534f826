"""The caution with which the fewest devices are missed, while each scene keeps to its ceiling."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from emulator.air.scene import Scene
from receiver.arrays import Reals
from receiver.detection import CalibratingDetector, Caution

RATES = [1e-2, 1e-3]
CANDIDATES = np.array(
    list(itertools.product(np.arange(5, 13) / 10, np.arange(12, 23) / 100, np.arange(5, 17) / 20))
)  # each row is a Caution
_MOST = 1.3  # Of the ceiling. False alarms beyond it count against a candidate, in units of their variance.
_CLUSTERING = 2.0  # That variance over Poisson's, since false alarms come several to a block.
_MISS_PRICE = 10.0  # What e times the misses in a scene cost, in those units.
_FEW_MISSES = 0.01  # Under this rate, misses hardly count.


class Counts(NamedTuple):
    """Of one scene, with a column for each candidate."""

    false_alarms: Reals  # (rates, candidates)
    allowed: Reals  # (rates, 1): the false alarms at the ceiling
    miss_rate: Reals  # (candidates,), at the last rate
    saturated: float  # the share of blocks


def count(scene: Scene, blocks: int) -> Counts:
    detector = CalibratingDetector(scene.cell.replace(detector={"false_alarm": max(RATES)}))
    cautions = Caution(*CANDIDATES.T)
    false_alarms, misses, saturated = np.zeros((len(RATES), len(CANDIDATES))), np.zeros(len(CANDIDATES)), 0
    with threadpool_limits(1):
        for block, truth in map(scene.draw, range(blocks)):
            statistics, delays, thresholds, is_saturated = detector.weigh(block, RATES, cautions)
            is_right = np.abs(delays[truth.devices] - truth.delays) < truth.right_within
            silent = np.sort(np.delete(statistics, truth.devices))
            false_alarms += len(silent) - silent.searchsorted(thresholds)
            misses += np.sort(statistics[truth.devices] * is_right).searchsorted(thresholds[-1])
            saturated += is_saturated
    allowed = np.array(RATES)[:, None] * blocks * (scene.cell.devices - scene.active)
    return Counts(false_alarms, allowed, misses / max(blocks * scene.active, 1), saturated / blocks)


def best(scenes: Sequence[Counts]) -> int:
    """The number of a candidate. Misses do not count in saturated blocks, which promise only the ceiling."""
    cost = np.zeros(len(scenes[0].miss_rate))
    for each in scenes:
        most = _MOST * each.allowed
        cost += (np.maximum(each.false_alarms - most, 0) ** 2 / (_CLUSTERING * most)).sum(axis=0)
        cost += _MISS_PRICE * (1 - each.saturated) * np.log(each.miss_rate + _FEW_MISSES)
    return int(cost.argmin())
