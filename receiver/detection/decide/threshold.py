"""The constant false-alarm rate (CFAR) threshold on the ratio r. docs/maths.md derives it."""

import math
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from receiver.arrays import Reals
from receiver.detection.methods.task import Fit, Task
from receiver.detection.model.residual import Extent, Residual

_TABLE = Path(__file__).with_name("calibration.toml")  # `covsim calibrate` writes it
WEIGHTS: dict[str, dict[str, float]] = tomllib.loads(_TABLE.read_text(encoding="utf-8"))  # [kind of fit][feature]
_SOME_EXCESS = 0.02  # that most clean blocks stay under, which spares them a second Σ


class Threshold(NamedTuple):
    """The null law's quantile, with its height over the mean stretched by exp(Σ weight·feature).

    The null law holds for a preamble that had no part in the fit. A silent device had: the others made room for it,
    and in a crowd it stands in for active ones that the fit has not resolved. The *features* say how far that goes.
    """

    residual: Residual
    extent: Extent
    kind: str
    load: float  # devices that stand out, for each row of the block
    undecided: float  # those of them that are not plainly active
    features: dict[str, float]

    @classmethod
    def of(cls, task: Task, fit: Fit) -> "Threshold":
        residual, extent, ratio = fit.residual, task.dictionary.extent, fit.ratio * (fit.power > 0)
        if (nulled := task.observation.nulled) is not None:
            # Nulls are steered clear of the devices that stand out. With several, that is a further search.
            extent = extent._replace(delays=extent.delays * len(nulled) ** 3)
            # And silent devices absorb some of what the nulls leave, which hides it from the excess.
            alike = residual.correlation(task.observation.factor)
            residual = residual._replace(excess=max(residual.excess, alike))
        rows, antennas, centre = residual.rows, residual.antennas, max(residual.mean, 1)
        likely, usual, sure = (
            centre * extent.height(rate, antennas, residual.excess) for rate in (0.03, 1e-3, 1e-6)
        )
        doubtful = ratio[(ratio > likely) & (ratio < sure)]
        undecided = max(len(doubtful) - 0.03 * len(ratio), 0) / rows
        taken = math.log1p(float(doubtful.sum() / centre - len(doubtful)) / residual.free_rows)
        unhidden = _unhidden(task, fit, residual)
        excess, doubt = math.log1p(unhidden.excess), math.sqrt(max(_doubt(fit.probability), 0) / rows)

        def undeclared(height: float) -> float:
            return math.log1p(float(fit.power[ratio < height].sum()) / fit.noise)

        all_features: dict[str, Callable[[], float]] = {
            "always": lambda: 1.0,
            "noise_absorbed": lambda: min(-math.log(min(residual.mean, 1)), 1),  # by the fit
            "noise_unexplained": lambda: math.log(centre),
            "undecided": lambda: undecided,
            "taken": lambda: taken,  # of the free rows' noise, by undecided devices
            "taken_continuous": lambda: taken * (not task.dictionary.is_finite),
            "components": lambda: min(np.count_nonzero(np.asarray(fit.others.holders) >= 0) / rows, 0.5),
            "undeclared": lambda: undeclared(usual),  # the SNR that the fit gives to devices under the threshold
            "undeclared_per_antenna": lambda: undeclared(usual) / antennas,
            "unsure": lambda: undeclared(sure),  # and to those that are not plainly active
            "correlation": lambda: math.log1p(residual.correlation(task.observation.factor)) / antennas,
            "excess": lambda: excess,
            "excess_in_doubt": lambda: excess * doubt,  # which unresolved devices cause, and no interferer
            "doubt": lambda: doubt / math.sqrt(antennas),
            "effort": lambda: fit.effort,
            "refinements": lambda: fit.refinements,
            "few_free_rows": lambda: 10 / (residual.free_rows * math.sqrt(antennas)),
            # For each decade of the rate under 1e-3: a fuller fit has a heavier tail.
            "per_decade": lambda: math.log(rows / residual.free_rows) / math.sqrt(antennas),
        }
        features = {name: all_features[name]() for name in WEIGHTS[fit.kind]}
        load = undecided + np.count_nonzero(ratio >= sure) / rows
        return cls(unhidden, extent, fit.kind, load, undecided, features)

    @property
    def centre(self) -> float:
        return max(self.residual.mean, 1.0)

    def features_at(self, false_alarm: float) -> dict[str, float]:
        return self.features | {"per_decade": self.features["per_decade"] * max(math.log10(1e-3 / false_alarm), -1)}

    def stretch(self, false_alarm: float) -> float:
        """In natural logs."""
        weights = WEIGHTS[self.kind]
        return min(sum(weights[name] * value for name, value in self.features_at(false_alarm).items()), 20)

    def height(self, false_alarm: float) -> float:
        """Of the null law's quantile over the centre."""
        residual = self.residual
        return self.centre * max(self.extent.height(false_alarm, residual.antennas, residual.excess) - 1, 1e-3)

    def at(self, false_alarm: float) -> float:
        """The r that a silent device reaches with this probability."""
        return self.centre + self.height(false_alarm) * math.exp(self.stretch(false_alarm))


def _unhidden(task: Task, fit: Fit, residual: Residual) -> Residual:
    """Silent devices absorb much of an interferer that is too weak to null. The excess is taken without them."""
    if residual.excess < _SOME_EXCESS or residual.free_rows > 0.9 * residual.rows:
        return residual
    without = task.covariance(fit, fit.likely(task.dictionary, 1e-3)).residual
    return residual._replace(excess=max(residual.excess, without.excess))


def _doubt(probability: Reals | None) -> float:
    return 0.0 if probability is None else float(probability @ (1 - probability))
