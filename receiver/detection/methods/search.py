"""The search: block coordinate descent on the paper's likelihood, over only the devices that stand out.

Each round *screens* every device against what is left of the block, *admits* those above a bar, *refines* the
places of those that Σ holds, and *updates* their powers. The noise in Σ starts as the whole power of the block and
falls as devices explain it. That brings the strong devices in first, and ends with an estimate of the noise.
"""

import math
from functools import lru_cache

import numpy as np

from receiver.arrays import Integers, Reals
from receiver.detection.kernels.roster import new_roster, offer, settle, survey
from receiver.detection.methods.others import OtherTerms
from receiver.detection.methods.task import Fit, Others, Task
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Extent, Residual

_TOLERANCE = 6.0  # a round that raises the log-likelihood by less is the last
_LEAST_TOLERANCE = 0.7  # the same for each antenna: with many, no decision hangs on the last digits
_OFFER, _KEEP = 0.6, 0.5  # of the bar's height over 1, which a device needs to be tried, and to keep its power
_SILENT_TAIL = 1.6  # over the antennas: by how much of the highest bar silent devices reach beyond it
_SCREENED = 0.8  # of its ratio, that a device between two of the screen's points still shows
_FEW_FREE_ROWS = 22  # under which q differs so much between atoms that the screen must compute it
_MOST_REPEATED = 512  # rows, for which it does so where they are few only because a short preamble repeats
_UNDECIDED, _HELD = 0.4, 1.15  # devices for each row, beyond which a block is crowded
_STUCK = 0.3  # undecided devices for each row, beyond which a search that would end lowers its bar once
_OPEN_ROUNDS, _OPEN_CHANCE = 8, 0.8  # for so many rounds, to one that a silent device passes with this chance


def search(task: Task, most_rounds: int = 30) -> Fit:
    return Search(task).run(most_rounds)


class Search:
    """One block's search. Powers are in the stream's units."""

    def __init__(self, task: Task) -> None:
        self._task, self._dictionary, seen = task, task.dictionary, task.observation
        self._rows, self._least_noise = len(seen.factor), task.representable(task.noise_power or 0)
        self._noise = max(seen.energy / self._rows, self._least_noise)
        self._roster, self._others = new_roster(len(task.dictionary.energy)), OtherTerms(task)
        self._first: int | None = None
        sure, places, power = np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0)
        if fit := task.earlier:
            self._noise = max(min(self._noise, fit.noise), self._least_noise)
            sure = fit.likely(task.dictionary, 1e-4)
            places, power = fit.places[sure], fit.power[sure]
        self._update(sure, places, power, 1.0)
        if (level := self._covariance.residual.mean) > 1.5:  # the block's power is gathered where the atoms lie
            self._noise *= level
            self._update(sure, places, power, 1.0)

    def run(self, most_rounds: int) -> Fit:
        dictionary, roster, others_gain = self._dictionary, self._roster, 0.0
        tolerance = max(_TOLERANCE / self._task.observation.antennas, _LEAST_TOLERANCE)
        opened: int | None = None  # the round from which the bar was low
        for rounds in range(most_rounds + 1):
            covariance, residual = self._covariance, self._covariance.residual
            is_full = residual.free_rows < _FEW_FREE_ROWS and (residual.share == 1 or self._rows <= _MOST_REPEATED)
            inverse = covariance.inverse() if is_full else None
            screened, points = dictionary.best(residual, inverse)
            null, bar, is_waiting = self._survey(screened, points)
            step = dictionary.refine(self._held, roster["place"][self._held], covariance, self._held_atoms)

            scale = self._noise_step(null)
            is_steady = abs(math.log(scale)) < 0.1 + 1 / math.sqrt(null.antennas * null.free_rows)
            is_crowded = rounds > 1 and self._is_crowded(null, is_steady)
            to_gain = covariance.gained + others_gain + 0.3 * np.vdot(step.gain, roster["pace"][self._held])
            is_done = is_steady and to_gain < tolerance and not is_waiting
            is_done = is_done and not (rounds < 3 and self._is_in_the_balance(null, step.gain))
            if (is_done or is_crowded) and opened is None and self._may_be_stuck(null):
                opened = rounds
            if opened is not None and rounds < opened + _OPEN_ROUNDS:
                is_done, is_crowded, scale = False, False, min(scale, 1)
                bar = min(bar, dictionary.extent.height(_OPEN_CHANCE, null.antennas, 0.0))
            if is_done or is_crowded or rounds == most_rounds:
                break

            # Once the noise has settled, most of those that enter are silent, and they start with no power.
            offered = self._admit(screened, points, step.change, bar, with_power=scale < 0.9 or not rounds)
            noise, self._noise = self._noise, self._noise * scale
            others_gain = self._others.update(roster["place"], roster["power"], covariance, noise, self._noise)
            self._update(*offered, 1 + _KEEP * (bar - 1))
        return self._fit(null, is_crowded)

    def _admit(
        self, screened: Reals, points: Reals, steps: Reals, bar: float, with_power: bool
    ) -> tuple[Integers, Reals, Reals]:
        """The device, place and power of each atom of the next pass."""
        mean, near = self._covariance.residual.mean, 1.2 * self._dictionary.spacing + 1e-9
        room = max(min(self._rows, 2 * self._rows - len(self._held)), 3)
        start = self._best_power(screened - mean) * with_power
        # The last in a pass keep their power more readily. So that no device, and no decoy, is always among them,
        # the passes start at one that the block picks by chance.
        self._first = int(screened.argmin()) if self._first is None else self._first
        self._roster["step"][self._held] = steps
        return offer(
            self._roster, self._first, screened, points, near, mean * (1 + _OFFER * (bar - 1)), room, start
        )

    def _survey(self, screened: Reals, points: Reals) -> tuple[Residual, float, bool]:
        """The null law; the bar for the next round; and whether a device that stands out is still untried."""
        residual, extent = self._covariance.residual, self._dictionary.extent
        antennas, ceiling = residual.antennas, self._task.cell.detector.ceiling
        coarse = 2 ** (round(8 * math.log2(1 + residual.excess)) / 8) - 1  # so that the bars can be cached
        chances, bars, near_threshold = _bars(extent, antennas, min(coarse, antennas - 1), len(screened), ceiling)
        silent = bars[0] * residual.mean * (1 + _SILENT_TAIL * (1 + residual.excess) / antennas)
        best, by_silent, untried = survey(
            self._roster, screened, points, chances, bars, min(residual.mean, 1.0), silent
        )
        # Fitted places and silent devices have taken a share of the free noise.
        by_places = len(self._held) * len(extent.spans) / (2 * antennas)
        null = residual._replace(mean=residual.mean * (1 + (by_places + by_silent) / residual.free_rows))
        is_empty = residual.free_rows > 0.9 * residual.rows and not best  # the screen is then nearly exact
        is_waiting = untried > (near_threshold if is_empty else bars[0]) * min(null.mean, 1)
        return null, bars[best], is_waiting or (best > 0 and not len(self._held))

    def _noise_step(self, null: Residual) -> float:
        """The factor for the next round. Unless one signal dominates, it overshoots to save rounds: the more so
        where the noise power is known, and no places need those rounds to settle.
        """
        scale = null.noise_scale
        if null.antennas > 4 * (1 + null.excess):
            scale *= 0.35 if self._task.noise_power and self._dictionary.is_finite else 0.6 if scale < 0.7 else 1
        return max(scale, 0.15, self._least_noise / self._noise)

    def _is_in_the_balance(self, null: Residual, gain: Reals) -> bool:
        """Whether a better place may yet take a device over the threshold."""
        ratio, gain = self._roster["ratio"][self._held], gain.sum(axis=1)
        if not (is_rough := gain > 0.02 * ratio).any():
            return False
        threshold = null.threshold(self._task.cell.detector.ceiling, self._dictionary.extent)
        return bool((is_rough & (ratio < 1.25 * threshold) & (ratio + gain > 0.9 * threshold)).any())

    def _is_crowded(self, null: Residual, is_steady: bool) -> bool:
        """Until the noise has settled, more devices may yet be told from it."""
        if len(self._held) > _HELD * null.rows + 3:
            return is_steady or bool(self._task.noise_power)
        return is_steady and self._are_undecided(null, _UNDECIDED)

    def _may_be_stuck(self, null: Residual) -> bool:
        """Half of a crowd can pass for noise, which keeps it under the bar. A few rounds with a low bar free it.

        With a finite dictionary the descent that follows does that.
        """
        return not self._dictionary.is_finite and self._are_undecided(null, _STUCK)

    def _are_undecided(self, null: Residual, share: float) -> bool:
        """Whether more held devices than this share of the rows are not plainly active."""
        if len(self._held) <= (most := share * null.rows + 3):
            return False
        sure = null.threshold(1e-6, self._dictionary.extent)
        return bool(np.count_nonzero(self._roster["ratio"][self._held] < sure) > most)

    def _best_power(self, surplus: Reals) -> Reals:
        """γ = (r - 1)/q, from each device's r - 1."""
        return surplus * (self._noise / self._covariance.residual.mean_inverse) / self._dictionary.energy

    def _update(self, devices: Integers, places: Reals, power: Reals, bar: float) -> None:
        """A pass over the background and these atoms of devices, which need this ratio to keep their power."""
        seen, noise = self._task.observation, self._noise
        atoms, power, owners = self._dictionary.atoms(devices, places), power / noise, devices
        bars = np.full(len(devices), bar)
        if first := len(seen.removed) + len(self._others.power):
            background = self._task.background(noise, Others(self._others.atoms, self._others.power))
            atoms, power = np.concatenate([background.atoms, atoms]), np.concatenate([background.power, power])
            owners, bars = np.concatenate([np.arange(-first, 0), devices]), np.concatenate([np.zeros(first), bars])
            bars[len(seen.removed) : len(seen.removed) + len(seen.fitted)] = 1
        fitted = Covariance.fit(atoms, power, seen.factor * noise**-0.5, seen.antennas, owners, bars)
        self._covariance = self._dictionary.among_atoms(fitted)
        power = self._covariance.power * noise
        settle(self._roster, devices, places, power[first:], self._covariance.ratio[first:])
        (own,) = power[first:].nonzero()
        self._held, self._held_atoms = devices[own], first + own
        self._others.power = power[len(seen.removed) : first]

    def _fit(self, null: Residual, is_crowded: bool) -> Fit:
        """A device that Σ does not hold has the power that it would take at its place."""
        power, places, ratio = (self._roster[field].copy() for field in ("power", "place", "ratio"))
        power = np.where(power > 0, power, self._best_power(np.maximum(ratio - 1, 0)))
        solve, others = self._covariance.solve, self._others.fitted(self._covariance, self._held, self._held_atoms)
        return Fit(power, places, ratio, null, self._noise, solve, others, "search", is_crowded=is_crowded)


@lru_cache(1024)
def _bars(extent: Extent, antennas: int, excess: float, devices: int, ceiling: float) -> tuple[Reals, Reals, float]:
    """A range of chances that a silent device passes a bar, with at most 4 to pass the highest; those bars; and a
    ratio a little under the cell's threshold.
    """
    chances = np.geomspace(min(0.02, 30 * ceiling), 0.8, 10) * min(1, 200 / devices)
    bars = np.array([extent.height(each, antennas, excess) for each in chances.tolist()])
    unrefined = _SCREENED if extent.spans else 1
    return chances, bars, max(unrefined * extent.height(2 * ceiling, antennas, excess), bars[0])
