"""The rules that declare a device. Each gives every device a *margin* in natural logs, and declares it from 0."""

import math
from typing import NamedTuple

import numpy as np

from receiver.arrays import Reals
from receiver.detection.decide import diversity
from receiver.detection.decide.threshold import Threshold
from receiver.detection.methods.task import Fit, Task

_FAR_FEWER = 1e-3  # of the false alarms, taken where that costs no misses
_FOREIGN_EXCESS = 0.8  # what the fit leaves over is then too alike at the antennas to be their noise
_UNHEARD_EXCESS = 10.0  # the same times the rows, where no device is declared and so none is fitted badly


class Verdict(NamedTuple):
    margins: Reals  # (devices and decoys,)
    plain_margins: Reals  # the same over the threshold before it rose for far fewer false alarms, for steering it
    noise_power: float  # given, or else estimated
    sensitivity_db: float
    saturated: bool
    foreign: bool


class _Margins(NamedTuple):
    """What a rule makes of a fit."""

    margins: Reals
    plain: Reals  # as a Verdict's `plain_margins`
    usual_threshold: float  # on r, for one more device


def decide(task: Task, fit: Fit, shift: float) -> Verdict:
    """Apply the cell's rule. `shift` moves the ceiling's threshold, in natural logs."""
    cell, residual, threshold = task.cell, fit.residual, Threshold.of(task, fit)
    noise = task.representable(task.noise_power or fit.noise)
    mean_q = float(task.dictionary.energy.mean()) * residual.mean_inverse / fit.noise  # of one more device
    margins, plain_margins, usual = _under_ceiling(task, fit, threshold, shift, noise, mean_q)
    is_foreign = _is_foreign(task, fit, margins)
    if cell.detector.threshold is not None:
        least = cell.detector.threshold * noise * 10 ** (cell.edge_snr_db / 10)
        margins, usual = power_margins(fit.power, least), 1 + least * mean_q
    declared = np.flatnonzero(margins >= 0)
    echoes = declared[task.dictionary.are_echoes(declared, fit.places[declared], fit.power[declared])]
    margins[echoes] = below_zero(margins[echoes])

    # A device of power γ has r = (μ + γq)·Gamma(M)/M, which is to pass the threshold 9 times in 10.
    needed = max(usual / _low_quantile(residual.antennas, 1.2816) - residual.mean, 1e-3) / mean_q
    sensitivity_db = 10 * math.log10(needed / (noise * task.dictionary.spread.own_share))
    return Verdict(margins, plain_margins, noise, sensitivity_db, _is_saturated(fit, threshold, noise), is_foreign)


def _under_ceiling(
    task: Task, fit: Fit, threshold: Threshold, shift: float, noise: float, mean_q: float
) -> _Margins:
    """ln(r/threshold). The threshold rises, for far fewer false alarms, as far as costs no misses."""
    rate, has_power, ratio = task.cell.detector.ceiling, fit.power > 0, np.maximum(fit.ratio, 1e-30)
    second = diversity.SHARE * rate * bool(diversity.combined(task, fit))
    plain, strict = (threshold.at(each) * math.exp(shift) for each in (rate - second, rate * _FAR_FEWER))
    if np.count_nonzero((ratio > plain) & (ratio < strict)) > 3 + 2 * rate * len(ratio):  # devices lie between
        strict = plain
    # A device at half its nominal power falls short of `safe` once in 100,000 blocks. Fitted, it has q = (r - 1)/γ.
    half, low = task.nominal_snr * (noise / 2), _low_quantile(fit.residual.antennas, 4.265)
    safe = low * (1 + half * (ratio - 1) / np.where(has_power, fit.power, np.inf))
    both = np.log([ratio / plain, ratio / safe.clip(plain, strict)])
    both[:, ~has_power] = below_zero(both[:, ~has_power])
    if second:
        both += (diversity.margins_of(task, fit, both[1], second) - shift - both[0]).clip(0)
    return _Margins(both[1], both[0], min(max(low * (1 + float(half.min()) * mean_q), plain), strict))


def _is_foreign(task: Task, fit: Fit, margins: Reals) -> bool:
    """A few strong devices with the wrong preambles, or at the wrong offset, are nulled, and nothing is heard."""
    residual = fit.residual
    if np.count_nonzero(margins >= 0) > np.count_nonzero(margins[task.cell.decoys] >= 0):
        return residual.excess > min(_FOREIGN_EXCESS, 0.3 * residual.antennas)
    return residual.excess > _UNHEARD_EXCESS / residual.rows or task.observation.nulled is not None


def power_margins(power: Reals, threshold: float) -> Reals:
    """The paper's rule: ln(γ/threshold). A device with no power is never declared."""
    with np.errstate(divide="ignore"):
        margins: Reals = np.log(power) - math.log(max(threshold, 1e-300))
    return margins


def below_zero(margins: Reals) -> Reals:
    """In the same order, for those that must not be declared."""
    return np.asarray(-np.logaddexp(0, -margins) - 1e-9)


def _low_quantile(antennas: int, deviations: float) -> float:
    """Of Gamma(M)/M, with the chance that a normal variate has of lying that far down (Wilson and Hilferty)."""
    return max(1 - 1 / (9 * antennas) - deviations / math.sqrt(9 * antennas), 0) ** 3


def _is_saturated(fit: Fit, threshold: Threshold, noise: float) -> bool:
    """Many devices lie between plainly silent and plainly active, or the load is too much for so few antennas."""
    is_undecided = threshold.undecided > max(0.13 + 2 / fit.residual.rows, 0.3 * threshold.load)
    is_beyond = threshold.load > 0.17 * fit.residual.antennas or threshold.stretch(1e-3) > 0.4
    return bool(fit.is_crowded or fit.noise > 3 * noise or is_undecided or (is_beyond and threshold.load > 0.3))
