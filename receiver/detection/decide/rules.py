"""The rules that declare a device. Each gives every device a *margin* in natural logs, and declares it from 0."""

import math
from typing import NamedTuple

import numpy as np

from receiver.arrays import Reals
from receiver.detection.decide.threshold import Threshold
from receiver.detection.methods.task import Fit, Task

_FAR_FEWER = 1e-3  # of the false alarms, taken where that costs no misses
_FOREIGN_EXCESS = 0.8  # what the fit leaves over is then too alike at the antennas to be their noise
_UNHEARD_EXCESS = 10.0  # the same times the rows, where no device is declared and so none is fitted badly


class Verdict(NamedTuple):
    margins: Reals  # (devices,)
    noise_power: float  # given, or else estimated
    saturated: bool
    foreign: bool


def decide(task: Task, fit: Fit) -> Verdict:
    """Apply the cell's rule."""
    settings, residual, threshold = task.cell.detector, fit.residual, Threshold.of(task, fit)
    noise = task.representable(task.noise_power or fit.best_noise)
    margins = _under_ceiling(fit, threshold, task.nominal_snr * noise, settings.ceiling)
    alike = (
        min(_FOREIGN_EXCESS, 0.3 * residual.antennas) if margins.max() >= 0 else _UNHEARD_EXCESS / len(residual.w)
    )
    if settings.threshold is not None:
        margins = power_margins(fit.power, settings.threshold * noise * 10 ** (task.cell.edge_snr_db / 10))
    return Verdict(margins, noise, _is_saturated(fit, threshold, noise), residual.excess > alike)


def power_margins(power: Reals, threshold: float) -> Reals:
    """The paper's rule: ln(γ/threshold). A device with no power is never declared."""
    with np.errstate(divide="ignore"):
        margins: Reals = np.log(power) - math.log(max(threshold, 1e-300))
    return margins


def _under_ceiling(fit: Fit, threshold: Threshold, nominal: Reals, false_alarm: float) -> Reals:
    """ln(r/threshold). The threshold rises further where a device at half its nominal power would still pass it."""
    # Such a device has r = (1 + γq/2)·Gamma(M)/M, with q = (r - 1)/γ as it was fitted. It falls short of `safe`
    # once in 100,000 blocks, by Wilson and Hilferty's quantile.
    antennas, has_power = fit.residual.antennas, fit.power > 0
    low = max(1 - 1 / (9 * antennas) - 4.265 / math.sqrt(9 * antennas), 0) ** 3
    safe = low * (1 + nominal / 2 * (fit.ratio - 1) / np.where(has_power, fit.power, np.inf))
    margins = np.log(
        fit.ratio.clip(1e-30) / safe.clip(threshold.at(false_alarm), threshold.at(false_alarm * _FAR_FEWER))
    )
    return np.asarray(np.where(has_power, margins, -np.logaddexp(0, -margins) - 1e-9))  # in order, but under 0


def _is_saturated(fit: Fit, threshold: Threshold, noise: float) -> bool:
    """Many devices lie between plainly silent and plainly active, or the load is too much for so few antennas."""
    is_undecided = threshold.undecided > max(0.13 + 2 / len(fit.residual.w), 0.3 * threshold.load)
    is_beyond = threshold.load > 0.17 * fit.residual.antennas or threshold.stretch(1e-3) > 0.4
    return bool(fit.is_crowded or fit.noise > 3 * noise or is_undecided or (is_beyond and threshold.load > 0.3))
