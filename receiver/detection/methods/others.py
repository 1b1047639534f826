"""The terms of Σ that a search fits beside each device's atom: the background, and strong devices' components."""

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.kernels.belief import Records
from receiver.detection.methods.task import Others, Task
from receiver.detection.model.covariance import Covariance

_LEAST_ENERGY = 0.07  # γq, under which a component is left to pass for noise
_UNLIKE = 0.3  # the relative variance, between devices, of a component's share of the power
_MOST_HELD = 1.5  # components, for each row
_ANCHORED = 0.07  # of the screen's spacing, by which a device may move before its components are built again
_PACE = 0.7  # of the way to its new power that a component goes, since all go at once


class OtherTerms:
    """`atoms` and `power` are the terms for the next pass, which updates only the background's powers.

    A component is too weak for one block to tell its power well, and maximum likelihood would fit the noise. So it
    takes the mean of its posterior, under a prior that the block's other devices give.
    """

    def __init__(self, task: Task) -> None:
        self._dictionary, self._fitted = task.dictionary, task.observation.fitted
        self._first = len(task.observation.removed) + len(self._fitted)  # of the components among the terms of Σ
        self._shares = task.dictionary.spread.shares  # of a device's power, that each component has in this block
        self._built: dict[int, Matrix] = {}  # each device's components
        self._anchors = np.full((len(task.dictionary.energy), 2), np.inf)  # the places at which they were built
        self._held: tuple[Integers, ...] = (np.zeros(0, int),) * 2  # each component's device, and its number
        self.atoms, self.power = self._fitted, np.zeros(len(self._fitted))

    def update(self, roster: Records, covariance: Covariance, noise: float, next_noise: float) -> float:
        """Give components to the devices that are strong enough. Returns what their new powers may gain."""
        if not len(self._shares):
            return 0.0
        places, power = (
            roster["place"],
            (roster["variance"] > 0) * roster["here"] * (roster["ratio"] - 1).clip(0) * roster["cavity"],
        )
        residual, terms = covariance.residual, slice(self._first, self._first + len(self._held[0]))
        shape, mean_q = (len(power), len(self._shares)), self._dictionary.energy * residual.mean_inverse / noise
        old, ratio, q = np.zeros(shape), np.zeros(shape), mean_q[:, None] * np.ones(shape)
        old[self._held], ratio[self._held] = self.power[len(self._fitted) :], covariance.ratio[terms]
        inside = covariance.coupling.real.diagonal()[terms].clip(1e-12)
        q[self._held] = inside / (1 - covariance.power[terms] * inside).clip(1e-6) / noise

        widest = np.maximum(self._shares, self._dictionary.spread.shares)
        is_tried = ((power * mean_q * noise / next_noise)[:, None] * widest > _LEAST_ENERGY / 2) | (
            old * power[:, None] > 0
        )
        self._build(strong := np.flatnonzero(is_tried.any(axis=1)), places[strong])
        tried = devices, numbers = np.nonzero(is_tried)
        chosen = [self._built[n][c] for n, c in zip(devices.tolist(), numbers.tolist(), strict=True)]
        atoms = np.array(chosen, np.complex64).reshape(len(devices), len(residual.w))
        old, ratio, q, own = old[tried], ratio[tried], q[tried], power[devices]
        ratio[old == 0] = (np.abs(atoms[old == 0] @ residual.w.conj()) ** 2).sum(axis=1) / (q[old == 0] * noise)

        # As shares of each device's power: the estimate by maximum likelihood, and its variance.
        likeliest = (ratio - residual.mean) / (q * own)
        variance = ((old + likeliest.clip(0) * own) / 2 + residual.mean / q) ** 2 / (own**2 * residual.antennas)
        usual = self._pool(numbers, likeliest, variance)[numbers]
        trust = _UNLIKE * usual**2 / (_UNLIKE * usual**2 + variance)
        new = own * (usual + trust * (likeliest - usual))
        new = np.where(old > 0, old + _PACE * (new - old), new)
        energy = new * q * noise / next_noise * np.where(old > 0, 1.4, 1)  # a held one is less readily dropped
        count = min(np.count_nonzero(energy > _LEAST_ENERGY), int(_MOST_HELD * len(residual.w)))
        kept = np.sort(np.argsort(-energy)[:count])
        self._held, self.atoms = (devices[kept], numbers[kept]), np.concatenate([self._fitted, atoms[kept]])
        self.power = np.append(self.power[: len(self._fitted)], new[kept])
        return float(np.sum(np.log((1 + new * q)[kept] / (1 + old * q)[kept]) ** 2)) / 8

    def _pool(self, numbers: Integers, likeliest: Reals, variance: Reals) -> Reals:
        """Each component's mean share, in which the cell's setting counts for a little."""
        expected, count = self._dictionary.spread.shares, len(self._shares)
        weights = 1 / (_UNLIKE + variance / np.maximum(self._shares, expected)[numbers] ** 2)
        total = np.bincount(numbers, weights * likeliest, count) + _UNLIKE * expected
        self._shares = np.maximum(total / (np.bincount(numbers, weights, count) + _UNLIKE), 1e-3 * expected)
        return self._shares

    def _build(self, devices: Integers, places: Reals) -> None:
        has_moved = (np.abs(places - self._anchors[devices]) > _ANCHORED * self._dictionary.spacing).any(axis=1)
        if len(moved := devices[has_moved]):
            self._anchors[moved] = places[has_moved]
            built = self._dictionary.components(moved, places[has_moved])
            self._built.update(zip(moved.tolist(), built, strict=True))

    def fitted(self, covariance: Covariance, devices: Integers, own: Integers) -> Others:
        """From the Σ that holds these terms, and whose terms `own` are the atoms of these devices."""
        (holders, numbers), has_power = self._held, self.power > 0
        others = Others(self.atoms[has_power], self.power[has_power])
        if not len(holders):
            return others
        channels, spread = covariance.response * covariance.power[:, None], self._dictionary.spread
        of_devices = np.zeros((len(devices) + 1, 1 + len(spread.shares), channels.shape[1]), complex)
        positions = np.full(len(self._anchors), -1)  # the last is for devices that have fallen silent
        positions[devices], of_devices[:-1, 0] = np.arange(len(devices)), channels[own]
        of_devices[positions[holders], 1 + numbers] = channels[self._first : self._first + len(holders)]
        of_devices[-1] = 0
        power = np.bincount(holders, self.power[len(self._fitted) :], len(positions)).astype(float)
        owners = np.append(np.full(len(self._fitted), -1), holders)[has_power]
        return Others(others.atoms, others.power, power, spread.mean_delay(of_devices)[positions], owners)
