"""What the blocks of one scene show: the stretch of the threshold at which each device would be declared."""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from emulator.air.scene import Scene
from receiver.arrays import Reals
from receiver.detection import CalibratingDetector

RATES = [1e-2, 1e-3, 1e-4]
_METHODS = {"fast-bcd": 1, "bcd": 4, "bayes": 1}  # each takes every n-th block


class Trial(NamedTuple):
    """One block, by one method."""

    features: Reals  # (rates, weights)
    silent: Reals  # (rates, silent devices): the ln(stretch) up to which each is declared
    active: Reals  # (active devices,): the same at the default rate; very low where the delay is wrong


def trials(scene: Scene, blocks: int) -> list[list[Trial]]:
    """For each method, its trials."""
    detectors = [CalibratingDetector(scene.cell, method=method) for method in _METHODS]
    results: list[list[Trial]] = [[] for _ in detectors]
    with threadpool_limits(1):
        for number, (block, truth) in enumerate(map(scene.draw, range(blocks))):
            for detector, every, result in zip(detectors, _METHODS.values(), results, strict=True):
                if number % every:
                    continue
                features, stretches, delays = detector.weigh(block, RATES)
                is_right = np.abs(delays[truth.devices] - truth.delays) < truth.right_within
                active = np.where(is_right, stretches[RATES.index(1e-3), truth.devices], -20)
                result.append(Trial(features, np.delete(stretches, truth.devices, axis=1), active))
    return results
