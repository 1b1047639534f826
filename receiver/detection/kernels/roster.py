"""The search's bookkeeping, on a *roster* with a record for each device. NumPy would spend longer on its calls."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from receiver.arrays import Integers, Reals
from receiver.detection.kernels.jit import kernel, step

Roster = NDArray[Any]

_RECORD = np.dtype(
    [
        ("power", float),  # γ, which is 0 unless Σ holds the device
        ("ratio", float),  # r at its place
        ("place", float, 2),
        ("step", float, 2),  # towards a better place
        ("pace", float, 2),  # the share of a step that it takes
        ("last_step", float, 2),
        ("is_tried", float),  # 1 if the last pass gave its ratio and place, and 0 if the screen did
    ]
)


def new_roster(devices: int) -> Roster:
    roster = np.zeros(devices, _RECORD)
    roster["pace"] = 1
    return roster


@kernel
def survey(
    roster: Roster, screened: Reals, points: Reals, chances: Reals, bars: Reals, scale: float, silent: float
) -> tuple[int, float, float]:
    """Give each untried device its screened ratio and point.

    A silent device passes each of scale·bars with its chance. Returns the number of the bar over which active
    devices most outnumber the silent; Σ(r - 1) of the held devices under `silent`; and the highest untried ratio.
    """
    passing, taken, highest = np.zeros(len(bars)), 0.0, 0.0
    for n in range(len(roster)):
        device = roster[n]
        if not device.is_tried:
            device.ratio, highest = screened[n], max(highest, screened[n])
            device.place[0], device.place[1] = points[n, 0], points[n, 1]
        if device.power > 0 and device.ratio < silent:
            taken += device.ratio - 1
        for i in range(len(bars)):
            passing[i] += (device.ratio if device.power > 0 else screened[n]) > scale * bars[i]
    best, most = 0, -math.inf
    for i in range(len(bars)):
        surplus = passing[i] - 1.5 * chances[i] * (len(roster) - passing[0]) - math.sqrt(chances[i] * len(roster))
        if surplus > most:
            best, most = i, surplus
    return best, taken, highest


@kernel
def offer(
    roster: Roster, first: int, screened: Reals, points: Reals, near: Reals, bar: float, room: int, start: Reals
) -> tuple[Integers, Reals, Reals]:
    """The device, place and power of each atom of the next pass, in the devices' order from `first` round.

    Each held device takes its step, and is also offered its best point if that is not `near` and may do better.
    Up to `room` silent devices over the bar enter at their best points, with the powers `start`.
    """
    entry = bar
    while _entering(roster, screened, entry) > room:
        entry *= 1.03
    devices, places = np.empty(2 * len(roster), np.int64), np.empty((2 * len(roster), 2))
    power, count = np.zeros(2 * len(roster)), 0
    for turn in range(len(roster)):
        n = (first + turn) % len(roster)
        device, is_offered = roster[n], screened[n] > entry
        if device.power > 0:
            is_away = False
            for axis in range(2):
                is_away |= abs(points[n, axis] - device.place[axis]) > near[axis]
                change, last = device.step[axis], device.last_step[axis]
                # One whose steps swing back and forth takes a smaller share of them.
                device.pace[axis] = min(device.pace[axis] * (0.6 if change * last < -0.5 * last * last else 1.1), 1)
                device.last_step[axis], places[count, axis] = (
                    change,
                    device.place[axis] + device.pace[axis] * change,
                )
            devices[count], power[count], count = n, device.power, count + 1
            is_offered = is_away and screened[n] > max(0.6 * device.ratio, bar)
        if is_offered:
            devices[count], places[count, 0], places[count, 1] = n, points[n, 0], points[n, 1]
            power[count], count = 0.0 if device.power > 0 else start[n], count + 1
    return devices[:count], places[:count], power[:count]


@step
def _entering(roster: Roster, screened: Reals, bar: float) -> int:
    count = 0
    for n in range(len(roster)):
        count += roster[n].power == 0 and screened[n] > bar
    return count


@kernel
def settle(roster: Roster, devices: Integers, places: Reals, power: Reals, ratio: Reals) -> None:
    """Take what a pass made of these atoms. Of a device's two, the one with power counts, or else the higher."""
    for n in range(len(roster)):
        roster[n].is_tried = 0
    for i in range(len(devices)):
        device = roster[devices[i]]
        if not device.is_tried or power[i] > 0 or (device.power == 0 and ratio[i] > device.ratio):
            device.power, device.ratio, device.is_tried = power[i], ratio[i], 1
            device.place[0], device.place[1] = places[i, 0], places[i, 1]
