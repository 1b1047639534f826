"""What `covsim calibrate` needs of a block to fit the threshold's table."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from receiver.arrays import Reals
from receiver.detection.clean.observation import observe
from receiver.detection.decide.threshold import WEIGHTS, Threshold
from receiver.detection.detector import Detector


class Evidence(NamedTuple):
    features: Reals  # (rates, weights of the table), with zeros for the other kinds of fit
    stretches: Reals  # (rates, devices): the ln(stretch) up to which each device is declared
    delays: Reals


class CalibratingDetector(Detector):
    weights = tuple((kind, feature) for kind, row in WEIGHTS.items() for feature in row)

    def weigh(self, block: ArrayLike, rates: list[float]) -> Evidence:
        solved = self._solve(observe(block, self.cell), self.cell.noise_power)
        fit, threshold = solved.fit, Threshold.of(solved.task, solved.fit)
        features = [
            [kind == fit.kind and threshold.features_at(rate)[feature] for kind, feature in self.weights]
            for rate in rates
        ]
        heights = np.array([[threshold.height(rate)] for rate in rates])
        stretches = np.log((fit.ratio * (fit.power > 0) - threshold.centre).clip(1e-9) / heights)
        return Evidence(np.array(features, float), stretches, solved.found.best_delays)
