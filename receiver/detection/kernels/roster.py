"""The search's bookkeeping, on a *roster* with a record for each device. NumPy would spend longer on its calls."""

import math

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.kernels.belief import Belief, Records, share
from receiver.detection.kernels.jit import kernel

_SLOWER = 0.6  # The factor on a device's pace when its steps swing back and forth.
_FASTER = 1.1  # The factor on its pace when they do not.
_RIVAL = 0.6  # A device's atom hides part of any other, so a point with this share of its ratio may be better.

_RECORD = np.dtype(
    [
        ("variance", float),  # of its site, in the stream's units. It is 0 unless Σ holds the device
        ("ratio", float),  # r at its place
        ("cavity", float),  # c there, in the stream's units
        ("alignment", float),  # of the cavity's mean with the steady channel; NaN if the device was only screened
        ("place", float, 2),
        ("pace", float, 2),  # the share of a step towards a better place that it takes
        ("last_step", float, 2),
        ("screened", float),  # its ratio at the screen's best point
        ("point", float, 2),
        ("evidence", float),
        ("probability", float),  # that it is active
        ("here", float),  # that it is active, and at this place
        ("is_tried", float),  # 1 if its ratio and place are exact, and 0 if they are the screen's
        ("is_held", float),  # 1 if the next pass takes it again, at a refined place
    ]
)


def new_roster(devices: int) -> Records:
    roster = np.zeros(devices, _RECORD)
    roster["pace"] = 1
    return roster


@kernel
def likeliest(ratio: Reals, favour: Reals, weight: float, points: Reals) -> tuple[Reals, Reals]:
    """Each device's ratio at its likeliest point, and that point. Any `favour` counts with this weight."""
    ratios, chosen = np.empty(len(ratio)), np.empty((len(ratio), 2))
    for n in range(len(ratio)):
        best, most = 0, -math.inf
        for i in range(len(points)):
            value = ratio[n, i] + weight * favour[n, i] if len(favour) else ratio[n, i]
            if value > most:
                best, most = i, value
        ratios[n], chosen[n, 0], chosen[n, 1] = ratio[n, best], points[best, 0], points[best, 1]
    return ratios, chosen


@kernel
def note_screen(roster: Records, ratios: Reals, points: Reals, near: Reals, cavities: Reals, told: Records) -> None:
    """Note each device's likeliest point, which an untried device takes as its place.

    Beside a place that is told more finely than the screen is spaced, that place is taken.
    """
    for n in range(len(roster)):
        device, is_beside = roster[n], True
        device.screened = ratios[n]
        for axis in range(2):
            is_beside &= abs(points[n, axis] - told[n].place[axis]) <= near[axis] / 2 + told[n].width[axis]
        for axis in range(2):
            is_finer = is_beside and told[n].width[axis] < near[axis] / 2
            device.point[axis] = told[n].place[axis] if is_finer else points[n, axis]
        if not device.is_tried:
            device.ratio, device.cavity, device.alignment = device.screened, cavities[n], math.nan
            device.place[0], device.place[1] = device.point[0], device.point[1]


@kernel
def admit(roster: Records, least: float, bar: float, room: int) -> Integers:
    """The devices that are to enter: up to `room` with at least this chance, or with a ratio over the bar."""
    entering, count, lowest = np.empty(len(roster), np.int64), room + 1, 0.0
    while count > room:
        count = 0
        for n in range(len(roster)):
            device = roster[n]
            if not device.is_held and device.ratio > lowest and (device.here > least or device.ratio > bar):
                entering[count], count = n, count + 1
        lowest = max(1.03 * lowest, bar / 2)
    return entering[:count]


@kernel
def offer(
    roster: Records,
    devices: Integers,
    steps: Reals,
    first: int,
    near: Reals,
    mean: float,
    bar: float,
    belief: Belief,
) -> tuple[tuple[Integers, Reals, Reals, Reals], float]:
    """The device, place, variance and prior chance of each atom of the next pass; and the power that enters.

    Each of `devices` takes its step, in their order from `first` round. One that is held is also offered its best
    point, if that is not `near` and may do better. One that enters starts with its expected power.
    """
    owners, places = np.empty(2 * len(devices), np.int64), np.empty((2 * len(devices), 2))
    variance, chances, count, entered = np.zeros(2 * len(devices)), np.empty(2 * len(devices)), 0, 0.0
    step_of = np.full(len(roster), -1)
    for i in range(len(devices)):
        step_of[devices[i]] = i
    for turn in range(len(roster)):
        n = (first + turn) % len(roster)
        if step_of[n] < 0:
            continue
        device, is_away = roster[n], False
        for axis in range(2):
            is_away |= abs(device.point[axis] - device.place[axis]) > near[axis]
            change, last = steps[step_of[n], axis], device.last_step[axis] * device.is_held
            device.pace[axis] = min(
                device.pace[axis] * (_SLOWER if change * last < -last * last / 2 else _FASTER), 1
            )
            device.last_step[axis], places[count, axis] = change, device.place[axis] + device.pace[axis] * change
        owners[count], chances[count] = n, share(belief, n, places[count], device.ratio / mean, True)
        variance[count] = device.variance
        if not device.is_held:
            variance[count] = device.here * max(device.ratio - mean, 0) * device.cavity
            entered += variance[count]
        count += 1
        if is_away:
            favour = (
                math.log(share(belief, n, device.point, device.ratio / mean, True) / chances[count - 1])
                / belief.antennas
            )
            if device.screened + favour > max(_RIVAL * device.ratio, bar):
                owners[count], places[count, 0], places[count, 1] = n, device.point[0], device.point[1]
                chances[count], count = share(belief, n, device.point, device.screened / mean, True), count + 1
    return (owners[:count], places[:count], variance[:count], chances[:count]), entered


@kernel
def settle(
    roster: Records,
    means: Matrix,
    owners: Integers,
    places: Reals,
    swept: tuple[Reals, Matrix, Reals, Reals, Matrix],
    bar: float,
    belief: Belief,
) -> tuple[Integers, Integers, Integers]:
    """Take what a pass made of its last atoms: their sites' variances and means, ratios, cavities and cavity means.

    Of a device's two atoms, the one with a site counts, or else the higher. A device is held while it has a site,
    or its ratio is over the bar. Returns those devices, their atoms, and every device's atom, or -1 if it had none.
    """
    variance, mean, ratio, cavity, seen = swept
    chosen, first = np.full(len(roster), -1), len(ratio) - len(owners)
    for n in range(len(roster)):
        roster[n].is_tried = roster[n].is_held = 0
    for i in range(first, len(ratio)):
        n = owners[i - first]
        device = roster[n]
        if not device.is_tried or variance[i] > 0 or (device.variance == 0 and ratio[i] > device.ratio):
            device.variance, device.ratio, device.cavity = (
                variance[i] * belief.noise,
                ratio[i],
                cavity[i] * belief.noise,
            )
            device.place[0], device.place[1] = places[i - first, 0], places[i - first, 1]
            device.is_tried, device.is_held, chosen[n], along = 1, variance[i] > 0 or ratio[i] > bar, i, 0j
            for m in range(means.shape[1]):
                means[n, m] = mean[i, m] * math.sqrt(belief.noise)
                along += belief.directions[n, m].conjugate() * seen[i, m] if len(belief.directions) else 0j
            device.alignment = abs(along) ** 2 / (ratio[i] * cavity[i] + 1e-300) if along else math.nan
    held, atoms, count = np.empty(len(owners), np.int64), np.empty(len(owners), np.int64), 0
    for n in range(len(roster)):
        if roster[n].is_held:
            held[count], atoms[count], count = n, chosen[n], count + 1
    return held[:count], atoms[:count], chosen
