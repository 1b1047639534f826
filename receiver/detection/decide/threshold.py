"""The constant false-alarm rate (CFAR) threshold: the ratio that a silent device reaches, by the null law."""

import math
from typing import Any, NamedTuple

import numpy as np

from receiver.arrays import Integers, Reals
from receiver.detection.kernels.belief import DISTRUST
from receiver.detection.kernels.quantile import quantiles
from receiver.detection.methods.task import Fit, Task
from receiver.detection.model.residual import Extent

_ALIKE = 0.02  # Laws that differ by less in each of their terms give rates within about a tenth of each other.


class Caution(NamedTuple):
    """The threshold's only fitted numbers, from `covsim calibrate`. Arrays stand for several sets of them."""

    for_noise: Any = 0.8  # where the noise is estimated. It would be 0.5 if the free rows were independent
    harmless_doubt: Any = 0.18  # up to which the null law holds
    for_doubt: Any = 0.45  # beyond that


class Law(NamedTuple):
    """Of a silent device's ratio in one block. docs/maths.md derives it."""

    extent: Extent
    antennas: int
    excess: float
    mean: float
    free_rows: float  # from which that mean was estimated; very many where the noise power is known
    doubt: float
    caution: Caution = Caution()

    @classmethod
    def of(cls, task: Task, fit: Fit) -> "Law":
        """Maximum likelihood absorbs noise, so for a method that gives only powers the mean is 1 at least."""
        residual, known = fit.residual, task.representable(task.noise_power or 0) / fit.noise
        mean = residual.mean if fit.is_propagated and not task.noise_power else max(residual.mean, 1)
        free_rows = residual.free_rows / max(1 - known / mean, 1e-3)
        return cls(task.dictionary.extent, residual.antennas, residual.excess, mean, free_rows, fit.doubt)

    def statistics(self, fit: Fit) -> Reals:
        """Each device's ratio as if it had no part in the mean, as it has unless the fit has cancelled it."""
        part = (fit.ratio / self.mean - 1) * (1 - fit.probability) * (fit.is_propagated / self.free_rows)
        return np.asarray(np.maximum(fit.ratio * np.exp(np.minimum(part, 1)), 1e-30))

    def at(self, rate: float) -> Any:
        """The ratio that a silent device reaches with this probability, anywhere in its search."""
        height = self.extent.height(rate, self.antennas, self.excess)
        return self._widened(height, self.extent.delays + sum(self.extent.spans))

    def as_told(self, task: Task, fit: Fit, devices: Integers, rate: float) -> tuple[Reals, Reals]:
        """For devices that lie where they were told: each one's statistic, and its threshold at this rate.

        The statistic counts the direction of a steady channel for more than the others, as a Wiener filter does.
        """
        told, antennas = task.told.records[devices], self.antennas
        steady = told["steady"] / fit.cavity[devices]
        total = told["snr"] * (task.told.noise_power or task.noise_power or fit.noise) / fit.cavity[devices]
        scattered = np.maximum(total - steady, DISTRUST * steady) + 1e-9
        along, across = (each / (1 + each) for each in (scattered + antennas * steady, scattered))
        uneven = (along - across) / (along + (antennas - 1) * across)  # the weight of that direction alone
        alignment = np.nan_to_num(fit.alignment[devices], nan=1 / antennas)
        statistic = self.statistics(fit)[devices] * (1 + uneven * (antennas * alignment - 1))
        excess = np.minimum((uneven * math.sqrt(antennas - 1) + math.sqrt(self.excess)) ** 2, antennas - 1)
        delays, spans = told["delays"], told["spans"]
        # Devices whose laws are all but the same share a quantile, which saves most of the time.
        kinds = np.column_stack([np.sqrt(excess), np.log(delays), np.log1p(spans) / 4]) // _ALIKE
        _, first, kind = np.unique(kinds @ 1e4 ** np.arange(4), return_index=True, return_inverse=True)
        heights = quantiles(antennas, excess[first], rate, delays[first], spans[first])
        return statistic, self._widened(heights[kind], delays + spans.sum(axis=1))

    def _widened(self, height: Any, places: Any) -> Any:
        """A ratio to an uncertain mean follows Fisher's F law, whose tail is heavier than the Gamma law's.

        The mean is uncertain where the noise is estimated, and where many devices are in doubt. A silent device
        then stands in for active ones, and the more readily the more places it has.
        """
        for_noise, harmless_doubt, for_doubt = self.caution
        by_doubt = for_doubt * np.log1p(places) * np.maximum(self.doubt - harmless_doubt, 0)
        widening = np.maximum(height - 1, 0) * (for_noise / self.free_rows + by_doubt)
        return self.mean * height * np.exp(np.minimum(widening, 20))
