"""What is kept of each device, and how one sighting changes it. All is relative to the radio's own state."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Matrix, Reals
from receiver.detection.kernels.belief import Records
from receiver.detection.kernels.jit import inline, kernel, step

RATE_BLOCKS = 4000.0  # over which a rate of sending is averaged
LEAST_DEVIATION = 0.02  # of a place, in symbols or cycles a preamble. The model itself is no more exact
_SIGHTINGS = 64.0  # over which a level and a direction are averaged
_PLACE_SIGHTINGS = 24.0  # and how a place behaves
_LEAST_SIGHTINGS = 3.5  # from which a level is told
_SUREST = 0.98  # No one sighting's place counts as surer, since a device can pass for another.
_BEYOND_DOUBT = 0.999  # The chance of being at its own peak from which a sighting can contradict a place.
_TOLD_ODDS = 3.0  # The log odds from which a place is told. Three whole delays of five in a row reach them.
_MOST_ODDS = 6.5  # From here one contradiction silences a place, and a second replaces it.
_FIRST_WANDER = 0.05**2  # A new device's, which is wide enough to catch a crystal that drifts.
_DRIFT_PACE = 0.1  # The share of each correction to a frequency that is put down to its drift.
_DRIFT_INTERVALS = 30.0  # between its sightings, for which a drift that is beyond chance is taken to go on
_LOYAL = 0.8  # A device that keeps its place this often has moved when it does not.
_CONTRADICTION = (
    30.0  # A chi-square of one degree of freedom, which chance reaches far less than once in a million.
)
_UNSTEADY = 3.0  # A level is not told if it varies this many times as much as Rayleigh fading would.
_PLAIN = 2.0  # A power over the noise that it is seen through, from which it says something of the radio's gain.
_RATE_SQUARED = math.pi**2 / 3  # an atom's, along delay and along frequency

HABIT = np.dtype(
    [
        ("heard", "<f8"),  # the block of its last sighting
        ("sent", "<f8"),  # its sightings up to then, fading over RATE_BLOCKS
        # Each of these has a value for delay, and one for frequency.
        ("place", "<f8", 2),
        ("variance", "<f8", 2),  # of that estimate
        ("wander", "<f8", 2),  # the variance of its move from one sighting to the next
        ("odds", "<f8", 2),  # the log of those that it is there, and not anywhere
        ("loyalty", "<f8", 2),  # the share of its sightings that were where they were expected
        ("placed", "<f8"),  # the sightings behind those
        ("drift", "<f8"),  # of its frequency, in a block
        ("horizon", "<f8"),  # the blocks for which it is taken to drift on so
        # These are of its channel, in power at one antenna.
        ("level", "<f8"),
        ("steady", "<f8"),  # the part that keeps to its direction
        ("fading", "<f8"),  # the mean deviance of its power from the level, which is 1 in Rayleigh fading
        ("weighed", "<f8"),  # the sightings behind those
        ("is_told", "u1", 4),  # whether its delay, frequency, level and direction are steady enough to tell
    ],
    align=True,
)


class Setting(NamedTuple):
    """Of one block's sightings."""

    ranges: tuple[float, float]  # of delay and of frequency
    is_whole: bool  # the delays
    antennas: float
    block: float  # its number among those that were learnt from
    offsets: tuple[float, float]  # the radio's own delay and frequency
    gain: float  # and its power


@inline
def _deviance(x: float, antennas: float) -> float:
    """Of a power at x times its mean, over so many antennas. In Rayleigh fading it is about a chi-square of 1."""
    return 2 * antennas * (x - 1 - math.log(x))


@inline
def _overlap(known: Matrix, seen: Matrix) -> complex:
    """The cosine between a device's direction and a sighting's, with its phase. It is 0 if either is missing."""
    product, energy = 0j, 1e-30
    for m in range(len(known)):
        product += known[m].conjugate() * seen[m]
        energy += known[m].real ** 2 + known[m].imag ** 2
    return product / math.sqrt(energy)


@kernel
def misfits(habits: Records, known: Matrix, sightings: Records, seen: Matrix, setting: Setting) -> Reals:
    """(sightings, 4): the error in delay and frequency, and its log in power and alignment. NaN if untold."""
    errors = np.full((len(sightings), 4), np.nan)
    for i in range(len(sightings)):
        sighting = sightings[i]
        habit, cavity = habits[sighting.device], sighting.cavity / setting.gain
        for axis in range(2):
            if habit.is_told[axis]:
                errors[i, axis] = sighting.place[axis] - setting.offsets[axis] - habit.place[axis]
        errors[i, 1] -= habit.drift * min(setting.block - habit.heard, habit.horizon)
        if habit.is_told[2] and habit.level > 0 and max(habit.level / cavity, sighting.ratio - 1) > _PLAIN:
            median = habit.level * math.exp(-min(habit.fading, 1.0) / (3 * setting.antennas))
            errors[i, 2] = math.log(max(sighting.ratio - 1, 0.1) * cavity / median)
        along = abs(_overlap(known[sighting.device], seen[i])) ** 2
        if habit.is_told[3] and along > 0:
            steady = min(habit.steady / (habit.level + cavity), 1.0)
            errors[i, 3] = math.log(along / (steady + (1 - steady) / setting.antennas))
    return errors


@kernel
def learn(habits: Records, known: Matrix, sightings: Records, seen: Matrix, setting: Setting) -> NDArray[np.bool_]:
    """`known` has every device's direction, and `seen` the sightings'. Returns which contradict their device."""
    changed, blocks = np.zeros(len(sightings), np.bool_), -RATE_BLOCKS * math.expm1(-setting.block / RATE_BLOCKS)
    for i in range(len(sightings)):
        sighting = sightings[i]
        habit = habits[sighting.device]
        silence, habit.heard = setting.block - habit.heard, setting.block
        habit.sent = habit.sent * math.exp(-silence / RATE_BLOCKS) + 1
        habit.place[1] += habit.drift * min(silence, habit.horizon)
        # A device that is declared no more often than false alarms are needs far more evidence than they have.
        rate = min(habit.sent / (blocks + 1), 0.5)
        if sighting.evidence + math.log(rate / (1 - rate)) < 1:
            continue
        here = _at_own_peak(habit, sighting, setting)
        for axis in range(2):
            if setting.ranges[axis] > (axis == 0):
                changed[i] |= _locate(habit, sighting, setting, axis, here, max(silence * rate, 1.0), rate)
        habit.placed += 1
        is_drifting = (habit.drift / rate) ** 2 > 2 * _DRIFT_PACE * habit.variance[1]
        habit.horizon = (_DRIFT_INTERVALS if is_drifting else 1) / rate
        changed[i] |= _weigh(habit, known[sighting.device], sighting, seen[i], setting, here, changed[i])
    return changed


@step
def _at_own_peak(habit: Any, sighting: Any, setting: Setting) -> float:
    """The chance that a sighting of a device that sent is not of the noise somewhere else in its search."""
    level = habit.level * setting.gain / sighting.cavity
    snr = max((habit.weighed * level + sighting.ratio - 1) / (habit.weighed + 1), 0.0)
    peak = setting.antennas * (sighting.ratio * snr / (1 + snr) - math.log1p(snr))
    peaks = setting.ranges[0] * (1 if setting.is_whole else 2) * max(2 * setting.ranges[1], 1.0)
    return float(1 / (1 + (peaks - 1) * math.exp(min(-peak, 50.0))))


@step
def _locate(
    habit: Any, sighting: Any, setting: Setting, axis: int, here: float, intervals: float, rate: float
) -> bool:
    """A Kalman filter that learns its own process noise, and allows that a sighting may be an outlier."""
    is_whole, place = setting.is_whole and axis == 0, sighting.place[axis] - setting.offsets[axis]
    blur = LEAST_DEVIATION**2 + (not is_whole) / (
        2 * setting.antennas * max(sighting.ratio - 1, 0.1) * _RATE_SQUARED
    )
    variance = habit.variance[axis] + habit.wander[axis] * intervals
    error, spread, sure = place - habit.place[axis], variance + blur, _SUREST * here
    density = math.exp(-(error**2) / (2 * spread)) / (1 if is_whole else math.sqrt(2 * math.pi * spread))
    likelihood = sure * density * setting.ranges[axis] + 1 - sure
    agrees, pace = 1 - (1 - sure) / likelihood, 1 / min(habit.placed + 1, _PLACE_SIGHTINGS)
    is_changed = habit.loyalty[axis] > _LOYAL and habit.odds[axis] > 1 and error**2 > _CONTRADICTION * spread
    if habit.placed:
        gain = agrees * variance / spread
        habit.place[axis] += gain * error * (not is_whole)
        habit.variance[axis] = variance * (1 - gain)
        habit.drift += axis * _DRIFT_PACE * gain * error * rate / intervals
        habit.wander[axis] = max(habit.wander[axis] + pace * agrees * (error**2 - spread) / intervals, 0.0)
        habit.loyalty[axis] += pace * (agrees - here * habit.loyalty[axis])
        habit.odds[axis] = min(habit.odds[axis] + math.log(likelihood), _MOST_ODDS)
    else:
        habit.wander[axis] = _FIRST_WANDER
    if habit.odds[axis] <= 0:
        habit.place[axis], habit.variance[axis], habit.odds[axis] = place, blur, 0.0
        habit.drift *= 1 - axis
    habit.is_told[axis] = habit.odds[axis] > _TOLD_ODDS and habit.loyalty[axis] > 0.5
    return bool(is_changed and here > _BEYOND_DOUBT)


@step
def _weigh(
    habit: Any, known: Matrix, sighting: Any, seen: Matrix, setting: Setting, here: float, has_moved: bool
) -> bool:
    """Running means. The steady power is measured along the direction as it was before, so chance adds none."""
    antennas, cavity = setting.antennas, sighting.cavity / setting.gain
    power, expected, overlap = sighting.ratio * cavity, max(habit.level, 0.0) + cavity, _overlap(known, seen)
    deviance, is_changed = _deviance(power / expected, antennas), False
    steady = power * (antennas * abs(overlap) ** 2 - 1) / max(antennas - 1, 1)
    is_known = habit.is_told[2] and habit.weighed > 2 * _LEAST_SIGHTINGS
    if habit.weighed and here > _SUREST:
        is_changed = deviance > _CONTRADICTION * max(habit.fading, 1.0)
        if habit.is_told[3] and overlap != 0 and power - steady > max(expected - habit.steady, power / 2):
            across = (power - steady) / max(expected - habit.steady, cavity)
            is_changed |= _deviance(across, antennas - 1) > _CONTRADICTION * max(habit.fading, 1.0)
    if habit.weighed:
        habit.fading += (min(deviance, _CONTRADICTION * max(habit.fading, 1.0)) - habit.fading) / (
            habit.weighed + 1
        )
    if is_changed or has_moved:  # It begins anew with the next sighting, since this one may be an outlier.
        habit.weighed = habit.is_told[2] = habit.is_told[3] = 0
        return bool(is_changed and is_known)
    habit.weighed = min(habit.weighed + 1, _SIGHTINGS)
    pace = 1 / habit.weighed
    habit.level += pace * (here * (power - cavity) - habit.level)
    if pace == 1 or overlap == 0:
        habit.steady *= pace < 1
    else:
        habit.steady += (here * steady - habit.steady) / (habit.weighed - 1)
    turn = overlap.conjugate() / abs(overlap) if overlap != 0 else 1 + 0j
    for m in range(len(known)):
        known[m] += pace * (here * turn * seen[m] - known[m])
    habit.is_told[2] = habit.weighed > _LEAST_SIGHTINGS and habit.fading < _UNSTEADY
    # In Rayleigh fading, the steady power is 0 with a third of this standard error.
    habit.is_told[3] = habit.weighed > _LEAST_SIGHTINGS and (
        habit.steady * math.sqrt(antennas * (antennas - 1) * (habit.weighed - 1)) > 3 * expected
    )
    return False
