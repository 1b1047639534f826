"""The terms of Σ that a search fits beside each device's atom: the background, and strong devices' components."""

import math

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.methods.task import Others, Task
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Residual

_LEAST_ENERGY = 0.1  # over the noise, that a component must be expected to have before it is screened
_DEVIATIONS = 1.5  # of the null law, by which its ratio must then exceed 1
_ANCHORED = 0.3  # of the screen's spacing, by which a device may move before its components are built again


class OtherTerms:
    """`atoms` and `power` are the terms for the next sweep. Rank goes only to devices strong enough to need it."""

    def __init__(self, task: Task) -> None:
        self._dictionary, self._fitted = task.dictionary, task.observation.fitted
        self._bar = 1 + _DEVIATIONS / math.sqrt(task.observation.antennas)
        self._built: dict[int, Matrix] = {}  # each device's components
        self._anchors = np.full((len(task.dictionary.energy), 2), np.inf)  # the places at which they were built
        self._held: tuple[Integers, ...] = (np.zeros(0, int),) * 2  # each component's device, and its number
        self.atoms, self.power = self._fitted, np.zeros(len(self._fitted))
        self.bars = np.ones(len(self._fitted))
        self._next: tuple[tuple[Integers, ...], Matrix, Reals] | None = None

    def screen(self, devices: Integers, places: Reals, power: Reals, residual: Residual, noise: float) -> float:
        """Choose the components of these devices for the next sweep. Returns what the new ones may gain."""
        if not len(shares := self._dictionary.spread.shares):
            return 0.0
        fitted, q = np.zeros((len(power), len(shares))), self._dictionary.energy * residual.mean_inverse
        fitted[self._held] = self.power[len(self._fitted) :]
        is_tried = ((power * q / noise)[devices, None] * shares > _LEAST_ENERGY) | (fitted[devices] > 0)
        self._build(strong := devices[is_tried.any(axis=1)], places[strong])
        positions, numbers = np.nonzero(is_tried)
        devices, power = devices[positions], fitted[devices[positions], numbers]
        tried = [self._built[n][c] for n, c in zip(devices.tolist(), numbers.tolist(), strict=True)]
        atoms = np.array(tried, np.complex64).reshape(len(tried), len(residual.w))
        ratio = (np.abs(atoms @ residual.w.conj()) ** 2).sum(axis=1) / q[devices]
        is_new = (power == 0) & (ratio > self._bar * min(residual.mean, 1))
        kept, start = is_new | (power > 0), np.where(is_new, (ratio - 1).clip(0) * noise / (2 * q[devices]), power)
        self._next = (devices[kept], numbers[kept]), atoms[kept], start[kept]
        surplus = ratio[is_new].clip(self._bar)
        return float(np.sum(surplus - self._bar - np.log(surplus / self._bar))) / 2

    def admit(self) -> None:
        """Take what the last screen chose."""
        if self._next:
            first, (self._held, atoms, power) = len(self._fitted), self._next
            self.atoms, self.power = np.concatenate([self._fitted, atoms]), np.append(self.power[:first], power)
            self.bars = np.repeat([1, self._bar], [first, len(power)])

    def _build(self, devices: Integers, places: Reals) -> None:
        has_moved = (np.abs(places - self._anchors[devices]) > _ANCHORED * self._dictionary.spacing).any(axis=1)
        if len(moved := devices[has_moved]):
            self._anchors[moved] = places[has_moved]
            self._built.update(
                zip(moved.tolist(), self._dictionary.components(moved, places[has_moved]), strict=True)
            )

    def fitted(self, covariance: Covariance, first: int, devices: Integers, own: Integers) -> Others:
        """From a Σ whose terms from `first` on are these, and whose terms `own` are the atoms of these devices."""
        (holders, numbers), has_power = self._held, self.power > 0
        others = Others(self.atoms[has_power], self.power[has_power])
        if not len(holders):
            return others
        channels, spread = covariance.response * covariance.power[:, None], self._dictionary.spread
        of_devices = np.zeros((len(devices) + 1, 1 + len(spread.shares), channels.shape[1]), complex)
        positions = np.full(len(self._anchors), -1)  # the last is for devices that have fallen silent
        positions[devices], of_devices[:-1, 0] = np.arange(len(devices)), channels[own]
        of_devices[positions[holders], 1 + numbers] = channels[first + len(self._fitted) : first + len(self.power)]
        of_devices[-1] = 0
        power = np.bincount(holders, self.power[len(self._fitted) :], len(positions)).astype(float)
        return others._replace(spread_power=power, spread_delay=spread.mean_delay(of_devices)[positions])
