"""The rules that declare a device. Each gives every device a *margin* in natural logs, and declares it from 0."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv

from receiver.arrays import Reals
from receiver.cell.tables import DEFAULT_CEILING
from receiver.detection.decide import diversity
from receiver.detection.decide.echoes import echoes
from receiver.detection.decide.threshold import Law
from receiver.detection.kernels.belief import DISTRUST
from receiver.detection.methods.task import Fit, Task

_FAR_FEWER = 1e-3  # The threshold rises for an easy block by at most what gives this share of the ceiling.
_MISS_PRICE = 30  # The false alarms that one missed edge device is worth, when it so rises.
_EDGE_DOUBT = 0.8  # The edge device is then taken to be 1 dB weaker than the cell file says.
_AROUND = 1.5  # Up to this many times that threshold, there should then be hardly any device.
_SATURATED_DOUBT = 0.27  # From here about a fifth of the devices are missed.
_CAUTIOUS = 1.25  # So they are where the doubt raises the threshold by this factor.
_UNEXPLAINED = 3.0  # The same holds where the fit leaves this many times the noise power.
_HEARD = 0.01  # The edge is heard if it is missed with this chance. Decoys lower the threshold no further.
_FOREIGN_EXCESS = 0.8  # What the fit leaves over is then too alike at the antennas to be their noise.
_UNHEARD_EXCESS = 10.0  # The same times the rows, where no device is declared and so none is fitted badly.


class Verdict(NamedTuple):
    margins: Reals  # (devices and decoys,)
    plain_margins: (
        Reals  # the same over the law's shifted threshold, whether or not the edge is heard, for steering
    )
    noise_power: float  # given, or else estimated
    sensitivity_db: float
    saturated: bool
    foreign: bool


def decide(task: Task, fit: Fit, shift: float) -> Verdict:
    """Apply the cell's rule. `shift` moves the ceiling's threshold, in natural logs."""
    cell, law, noise = task.cell, Law.of(task, fit), task.representable(task.noise_power or fit.noise)
    gain = noise * task.dictionary.spread.own_share / fit.usual_cavity  # of r over its mean, for each unit of SNR
    margins, plain_margins, threshold = _under_ceiling(task, fit, law, shift, gain)
    if fit.witness:
        confirmed = decide(task, fit.witness, shift)
        margins = np.minimum(margins, confirmed.margins)
        plain_margins = np.minimum(plain_margins, confirmed.plain_margins)
    is_foreign = _is_foreign(task, fit, margins)
    if cell.detector.threshold is not None:
        least = cell.detector.threshold * noise * 10 ** (cell.edge_snr_db / 10)
        margins, threshold = power_margins(fit.power, least), 1 + least / fit.usual_cavity
    ghosts = echoes(task, fit, np.flatnonzero(margins >= 0))
    margins[ghosts] = below_zero(margins[ghosts])

    # One more device has r = mean + gain·SNR on average, which is to pass the threshold 9 times in 10.
    needed = max(threshold / _low_quantile(fit, 0.1) - fit.residual.mean, 1e-3) / gain
    return Verdict(
        margins, plain_margins, noise, 10 * math.log10(needed), _is_saturated(task, fit, law, noise), is_foreign
    )


def _under_ceiling(task: Task, fit: Fit, law: Law, shift: float, gain: float) -> tuple[Reals, Reals, float]:
    """The margins, the plain margins, and the threshold for a device of which nothing is told."""
    rate, ratio, factor = task.cell.detector.ceiling, law.statistics(fit), math.exp(shift)
    second = diversity.SHARE * rate * bool(diversity.combined(task, fit))
    usual = float(law.at(rate - second))
    floor = _needless_below(task, fit, law, usual, gain)
    statistics, thresholds = ratio[None], np.full((1, len(ratio)), usual)
    if len(told := task.told.informed):
        # Most of the ceiling goes to a test of what was told, and the rest to the test for a stranger.
        statistics, thresholds = np.array([ratio, ratio]), thresholds.repeat(2, axis=0)
        thresholds[:, told] = law.at(DISTRUST * (rate - second))
        near = told[task.told.are_near(told, fit.places[told])]
        statistics[1, near], thresholds[1, near] = law.as_told(task, fit, near, (1 - DISTRUST) * (rate - second))
    heard = _edge_reaches(task, fit, gain, _HEARD)
    in_force = np.maximum(thresholds * factor, np.maximum(np.minimum(thresholds, heard), floor))
    both = np.log((statistics / [thresholds * factor, in_force]).max(axis=1))
    both[:, fit.power == 0] = below_zero(both[:, fit.power == 0])
    if second:
        both += (diversity.margins_of(task, fit, both[1], second) - shift - both[0]).clip(0)
    return both[1], both[0], max(usual * factor, min(usual, heard), floor)


def _needless_below(task: Task, fit: Fit, law: Law, usual: float, gain: float) -> float:
    """A ratio under which hardly any active device falls, so that to declare lower ones gives only false alarms."""
    rate, devices = task.cell.detector.ceiling, len(fit.ratio)
    saved = min(rate, DEFAULT_CEILING) * devices  # a user who allows more false alarms does not want more misses
    missed = min(saved / (_MISS_PRICE * (1 + np.count_nonzero(fit.ratio > usual))), _HEARD)
    floor = min(_edge_reaches(task, fit, _EDGE_DOUBT * gain, missed), float(law.at(_FAR_FEWER * rate)))
    # Devices crowd around it if the cell's edge is set too high, or if weak ones have passed for noise.
    # They are counted from a tenth of the ceiling, where two silent ones seldom pass together.
    crowd = np.count_nonzero((fit.ratio > law.at(0.1 * rate)) & (fit.ratio < _AROUND * floor))
    is_wrong = crowd > 1 + 0.3 * rate * devices
    return floor if floor > usual and not is_wrong else 0.0


def _edge_reaches(task: Task, fit: Fit, gain: float, missed: float) -> float:
    """The ratio that the weakest device falls short of with the chance `missed`."""
    cell = task.cell
    weakest_db = cell.edge_snr_db if cell.levels_db is None else min(cell.edge_snr_db, cell.levels_db.min())
    return (fit.residual.mean + gain * math.pow(10, weakest_db / 10)) * _low_quantile(fit, missed)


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


def _low_quantile(fit: Fit, chance: float) -> float:
    """Of what scales an active device's ratio: its fading over the antennas, and its luck among the free rows."""
    shape = 1 / (1 / fit.residual.antennas + 1 / fit.residual.free_rows)
    return float(gammaincinv(shape, chance)) / shape


def _is_saturated(task: Task, fit: Fit, law: Law, noise: float) -> bool:
    """Much of the block is unexplained, many devices are in doubt, or the caution for that costs many of them."""
    rate = task.cell.detector.ceiling
    is_cautious = fit.doubt > law.caution.harmless_doubt and law.at(rate) > _CAUTIOUS * law._replace(doubt=0).at(
        rate
    )
    return bool(fit.noise > _UNEXPLAINED * noise or fit.doubt > _SATURATED_DOUBT or is_cautious)
