"""What `covsim calibrate` needs of a block, to fit the threshold's caution."""

import numpy as np
from numpy.typing import ArrayLike

from receiver.arrays import Reals
from receiver.detection.clean.observation import observe
from receiver.detection.decide.threshold import Caution, Law
from receiver.detection.detector import PreambleDetector


class CalibratingDetector(PreambleDetector):
    def weigh(self, block: ArrayLike, rates: list[float], cautions: Caution) -> tuple[Reals, Reals, Reals, bool]:
        """Each device's statistic and delay; the thresholds, (rates, cautions); and the flag `saturated`."""
        task, fit, _, found = self.solve(observe(block, self.cell), self.cell.noise_power)
        law = Law.of(task, fit)._replace(caution=cautions)
        return law.statistics(fit), found.best_delays, np.array([law.at(rate) for rate in rates]), found.saturated
