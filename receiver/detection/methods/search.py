"""The search: block coordinate descent on the paper's likelihood, over only the devices that stand out.

Each round *screens* every device against what is left of the block, *admits* those above a bar, *refines* the
places of those that Σ holds, and *updates* their powers. The noise in Σ starts as the whole power of the block and
falls as devices explain it. That brings the strong devices in first, and ends with an estimate of the noise.
"""

import math
from functools import lru_cache

import numpy as np

from receiver.arrays import Integers, Reals
from receiver.detection.methods.others import OtherTerms
from receiver.detection.methods.task import Fit, Others, Task
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Extent, Residual

_MAX_ROUNDS = 30
_TOLERANCE = 5.0  # a round that raises the log-likelihood by less is the last
_OFFER, _KEEP = 0.6, 0.5  # of the bar's height over 1, which a device needs to be tried, and to keep its power
_SILENT_TAIL = 1.6  # over the antennas: by how much of the highest bar silent devices reach beyond it
_FEW_FREE_ROWS = 22  # under which q differs so much between atoms that the screen must compute it
_UNDECIDED, _HELD = 0.4, 1.15  # devices for each row, beyond which a block is crowded


def search(task: Task) -> Fit:
    return Search(task).run()


class Search:
    """One block's search. Powers are in the stream's units."""

    def __init__(self, task: Task) -> None:
        self._task, self._dictionary, seen = task, task.dictionary, task.observation
        devices, self._rows = len(task.dictionary.energy), len(seen.factor)
        self._least_noise = task.representable(task.noise_power or 0)
        self._tolerance, self.rounds = max(_TOLERANCE / seen.antennas, 0.1), 0
        self._power, self._places, self._ratio = np.zeros(devices), np.zeros((devices, 2)), np.ones(devices)
        self._pace, self._last_change = np.ones((devices, 2)), np.zeros((devices, 2))
        self._noise = max(seen.energy / self._rows, self._least_noise)
        self._others = OtherTerms(task)
        self._update(np.zeros(0, int), np.zeros((0, 2)), np.zeros(0), 1.0)
        if (level := self._covariance.residual.mean) > 1.5:  # the block's power is gathered where the atoms lie
            self._noise *= level
            self._update(np.zeros(0, int), np.zeros((0, 2)), np.zeros(0), 1.0)

    def run(self) -> Fit:
        """Afterwards a device that Σ does not hold has its best point, and the power that it would take there."""
        others_gain = 0.0
        while True:
            covariance, residual, held = self._covariance, self._covariance.residual, np.flatnonzero(self._power)
            inverse = covariance.inverse() if residual.free_rows < _FEW_FREE_ROWS else None
            screened, points = self._dictionary.best(residual, inverse)
            bar, highest = self._bar(np.where(self._power > 0, self._ratio, screened))
            null = self._null_law(held, highest)
            scale = self._noise_step(null)
            step = self._dictionary.refine(held, self._places[held], covariance, self._held_atoms)

            is_steady = abs(math.log(scale)) < 0.1 + 1 / math.sqrt(null.antennas * null.free_rows)
            is_crowded = is_steady and self.rounds > 1 and self._is_crowded(held, null)
            to_gain = covariance.gained + 0.3 * np.vdot(step.gain, self._pace[held])
            to_gain += others_gain
            is_waiting = (screened[self._is_untried] > highest * min(null.mean, 1)).any()
            is_done = to_gain < self._tolerance and not is_waiting and (self.rounds > 0 or bar == highest)
            if (is_steady and is_done) or is_crowded or self.rounds == _MAX_ROUNDS:
                break

            offered, start = self._admit(screened, points, residual.mean * (1 + _OFFER * (bar - 1)))
            self._move(held, step.change)
            others_gain = self._others.update(
                self._places, self._power, covariance, self._noise, self._noise * scale
            )
            start *= scale < 0.9 or not self.rounds  # once the noise has settled, most of them are silent
            self._noise, self.rounds = self._noise * scale, self.rounds + 1
            self._update(offered, points[offered], start, 1 + _KEEP * (bar - 1))

        places = np.where(self._is_untried[:, None], points, self._places)
        ratio = np.where(self._is_untried, screened, self._ratio)
        power = np.where(self._power > 0, self._power, self._best_power(ratio - 1).clip(0))
        others = self._others.fitted(covariance, held, self._held_atoms)
        return Fit(
            power, places, ratio, null, self._noise, covariance.solve, others, "search", is_crowded=is_crowded
        )

    def _bar(self, ratio: Reals) -> tuple[float, float]:
        """The ratio over which active devices most outnumber the silent ones, and the highest such bar."""
        residual, devices = self._covariance.residual, len(ratio)
        excess = min(
            2 ** (round(8 * math.log2(1 + residual.excess)) / 8) - 1, residual.antennas - 1
        )  # for the cache
        least = 2 * self._task.cell.detector.ceiling
        chances, bars = _bars(self._dictionary.extent, residual.antennas, excess, devices, least)
        passing = devices - np.searchsorted(np.sort(ratio), bars * min(residual.mean, 1))
        surplus = passing - 1.5 * chances * (devices - passing[0]) - np.sqrt(chances * devices)
        return bars[surplus.argmax()], bars[0]

    def _null_law(self, held: Integers, bar: float) -> Residual:
        """With the mean raised by the share of the free noise that fitted places and silent devices have taken."""
        residual, ratio = self._covariance.residual, self._ratio[held]
        by_places = len(held) * len(self._dictionary.extent.spans) / (2 * residual.antennas)
        silent = bar * residual.mean * (1 + _SILENT_TAIL * (1 + residual.excess) / residual.antennas)
        by_silent = float(np.sum(ratio[ratio < silent] - 1))
        return residual._replace(mean=residual.mean * (1 + (by_places + by_silent) / residual.free_rows))

    def _noise_step(self, null: Residual) -> float:
        """The factor for the next round. It hurries to a known noise power, unless one signal dominates."""
        is_hurried = self._task.noise_power and null.antennas > 4 * (1 + null.excess)
        return max(null.noise_scale * (0.35 if is_hurried else 1), 0.15, self._least_noise / self._noise)

    def _is_crowded(self, held: Integers, null: Residual) -> bool:
        undecided = np.count_nonzero(self._ratio[held] < null.threshold(1e-6, self._dictionary.extent))
        return bool(undecided > _UNDECIDED * null.rows + 3 or len(held) > _HELD * null.rows + 3)

    def _admit(self, screened: Reals, points: Reals, bar: float) -> tuple[Integers, Reals]:
        """The devices to try at their best points, and their first powers. One with power may do better there."""
        is_silent = self._power == 0
        passing = np.flatnonzero(is_silent & (screened > bar))
        room = min(self._rows, 2 * self._rows - len(self._held_atoms))
        entering = passing[np.argsort(-screened[passing])][: max(room, 3)]
        is_away = (np.abs(points - self._places) > 1.2 * self._dictionary.spacing + 1e-9).any(axis=1)
        jumping = np.flatnonzero(~is_silent & is_away & (screened > np.maximum(0.6 * self._ratio, bar)))
        offered = np.concatenate([entering, jumping])
        return offered, (self._best_power(screened - self._covariance.residual.mean) * is_silent)[offered]

    def _best_power(self, surplus: Reals) -> Reals:
        """γ = (r - 1)/q, from each device's r - 1."""
        return surplus * self._noise / (self._dictionary.energy * self._covariance.residual.mean_inverse)

    def _move(self, held: Integers, change: Reals) -> None:
        """A device whose steps swing back and forth takes a smaller share of them."""
        last = self._last_change[held]
        pace = np.minimum(self._pace[held] * np.where(change * last < -0.5 * last * last, 0.6, 1.1), 1)
        self._places[held] += pace * change
        self._pace[held], self._last_change[held] = pace, change

    def _update(self, offered: Integers, places: Reals, start: Reals, bar: float) -> None:
        """A sweep over the background, the devices that have power, and these offers."""
        seen, held = self._task.observation, np.flatnonzero(self._power)
        devices = np.concatenate([held, offered])
        order = devices.argsort(kind="stable")
        devices, places = devices[order], np.concatenate([self._places[held], places])[order]
        background = self._task.background(self._noise, Others(self._others.atoms, self._others.power))
        first = len(background.power)
        fitted = Covariance.fit(
            np.concatenate([background.atoms, self._dictionary.atoms(devices, places)]),
            np.concatenate([background.power, np.concatenate([self._power[held], start])[order] / self._noise]),
            seen.factor / math.sqrt(self._noise),
            seen.antennas,
            owners=np.concatenate([np.arange(-first, 0), devices]),
            bars=np.repeat(
                [0.0, 1.0, 0.0, bar],
                [len(seen.removed), len(seen.fitted), first - len(seen.removed) - len(seen.fitted), len(devices)],
            ),
        )
        self._covariance = self._dictionary.among_atoms(fitted)
        self._others.power = fitted.power[len(seen.removed) : first] * self._noise
        power, ratio = fitted.power[first:], fitted.ratio[first:]
        order = np.lexsort([ratio, power])  # of a device's two atoms, the winner is written last
        devices, self._held_atoms = devices[order], first + np.flatnonzero(power)
        self._power[devices], self._ratio[devices] = power[order] * self._noise, ratio[order]
        self._places[devices], self._is_untried = places[order], np.ones(len(self._power), bool)
        self._is_untried[devices] = False


@lru_cache(1024)
def _bars(extent: Extent, antennas: int, excess: float, devices: int, least: float) -> tuple[Reals, Reals]:
    """A range of chances that a silent device passes a bar, and those bars. At most 4 are to pass the highest."""
    chances = (np.geomspace(0.02, 0.8, 10) * min(1, 200 / devices)).clip(least)
    return chances, np.array([extent.height(each, antennas, excess) for each in chances.tolist()])
