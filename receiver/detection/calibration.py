"""What `covsim calibrate` needs of a block to fit the threshold's table."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from receiver.arrays import Reals
from receiver.detection.clean.observation import observe
from receiver.detection.decide.threshold import WEIGHTS, Threshold
from receiver.detection.detector import Detector


class Evidence(NamedTuple):
    signs: Reals  # (rates, weights of the table), with zeros for the other kinds of fit
    stretches: Reals  # (rates, devices): the ln(stretch) up to which each device is declared
    delays: Reals


class CalibratingDetector(Detector):
    weights = tuple((kind, sign) for kind, row in WEIGHTS.items() for sign in row)

    def weigh(self, block: ArrayLike, rates: list[float]) -> Evidence:
        solved = self._solve(observe(block, self.cell), self.cell.noise_power)
        fit, threshold = solved.fit, Threshold.of(solved.task, solved.fit)
        signs = [
            [kind == fit.kind and threshold.signs_at(rate)[sign] for kind, sign in self.weights] for rate in rates
        ]
        heights = np.array([[threshold.height(rate)] for rate in rates])
        stretches = np.log((fit.ratio * (fit.power > 0) - threshold.centre).clip(1e-9) / heights)
        return Evidence(np.array(signs, float), stretches, solved.found.best_delays)
