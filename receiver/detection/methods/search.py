"""The search: the default method, which fits only the devices that stand out.

Each round *screens* every device against what is left of the block, *weighs* each against the prior, *admits*
those that may be active, *refines* their places, and makes a *pass* over them. In a pass a plainly active device
takes its best power, as in BCD, and one in doubt takes a step of expectation propagation.

The noise in Σ starts as the whole power of the block and falls as devices explain it. That brings the strong
devices in first, and ends with an estimate of the noise.
"""

import math

import numpy as np

from receiver.arrays import Integers, Matrix, Reals
from receiver.detection.dictionary.interface import Step
from receiver.detection.kernels.belief import NO_BELIEF, Belief
from receiver.detection.kernels.roster import admit, new_roster, offer, settle
from receiver.detection.kernels.woodbury import FITTED, FIXED
from receiver.detection.methods.others import OtherTerms
from receiver.detection.methods.task import Fit, Others, Task, doubt_of
from receiver.detection.methods.weighing import screen, weigh
from receiver.detection.model.covariance import Covariance
from receiver.detection.model.residual import Residual

_MOST_ROUNDS = 20  # Only an overloaded block needs so many, and more would not resolve it.
_TOLERANCE = 20.0  # A round that moves the log-likelihood by less is the last, since the next moves it far less.
_LEAST_TOLERANCE = 3.0  # The same for each antenna: with many, no decision hangs on the last digits.
_FORECAST = 1.5  # By so much the forecast of a round's move overstates it, as each device counts on it alone.
_STEADY = 0.01  # The noise has settled when its log moves by less than this and its own standard error.
_LEAST_CHANCE = 0.02  # A device that is less likely to be active is left to pass for noise.
_BAR = 0.6  # Of the threshold's height over the mean. A device that reaches this is tried whatever its chance.
_FASTEST_FALL = 0.15  # Of the noise in a round. After a steeper one, what is unexplained would pass for devices.
_FALLING = 0.85  # Noise that is to fall to less than this share of itself will fall further in the next round.
_OVERSHOOT = 0.6  # Such a fall is made deeper by this factor at once, which saves a round.
_MOST_TAKEN = 0.6  # Of the residual, by fitted places. Beyond it the correction for them would not converge.
_FEW_FREE_ROWS = 22  # Under this, q differs so much between atoms that the screen must compute each one's.
_DOUBTFUL = 0.25  # It must also from this doubt on, where many devices lie near the bar.
_MOST_EXACT_ROWS = 512  # Beyond this it would cost too much.
_ROUGH = 0.02  # A place is rough while a step would add this share to its device's ratio.


def search(task: Task) -> Fit:
    return Search(task).run()


class Search:
    """One block's search. Powers are in the stream's units."""

    def __init__(self, task: Task) -> None:
        self._task, self._dictionary, seen = task, task.dictionary, task.observation
        self._rows = len(seen.factor)
        self._least_noise = task.representable(task.noise_power or 0)
        self._noise = max(seen.energy / self._rows, self._least_noise)
        self._roster = new_roster(task.cell.devices)
        self._means = np.zeros((task.cell.devices, seen.factor.shape[1]), complex)  # of the devices' sites
        self._others, self._screen = OtherTerms(task), task.screen()
        sure, places, power = np.zeros(0, np.int64), np.zeros((0, 2)), np.zeros(0)
        if fit := task.earlier:
            self._noise = max(min(self._noise, fit.noise), self._least_noise)
            sure = fit.likely(task.dictionary, 1e-4)
            places, power = fit.places[sure], fit.power[sure]
        self._pass(sure, places, power, np.ones(len(sure)), NO_BELIEF._replace(noise=self._noise), math.inf)

    def run(self) -> Fit:
        task, dictionary, roster = self._task, self._dictionary, self._roster
        tolerance = max(_TOLERANCE / task.observation.antennas, _LEAST_TOLERANCE)
        for rounds in range(_MOST_ROUNDS + 1):
            covariance, taken = self._covariance, self._taken_by_places()
            null = covariance.residual._replace(mean=covariance.residual.mean * (1 + taken))
            scale = self._bounded(null.noise_scale)
            is_steady = abs(math.log(scale)) < _STEADY + 1 / math.sqrt(null.antennas * null.free_rows)
            inverse = self._inverse_if_needed(null, is_steady)
            screen(task, self._screen, roster, covariance.residual, self._noise, taken, inverse)
            threshold = null.threshold(task.cell.detector.ceiling, dictionary.extent)
            bar = null.mean + _BAR * (threshold - null.mean)
            if not rounds:
                moved = math.inf if roster["screened"].max() > threshold else 0.0
                # The last in a pass are favoured, so the block picks by chance the device at which passes start.
                first = int(roster["screened"].argmin())

            is_last = rounds == _MOST_ROUNDS
            if may_end := is_last or (is_steady and moved < tolerance):
                if self._screen.widen(covariance.residual):
                    screen(task, self._screen, roster, covariance.residual, self._noise, taken, inverse)
                probed = self._probe(bar, taken)
            belief = weigh(task, roster, null, self._noise, taken)
            room = max(min(self._rows, 2 * self._rows - len(self._held)), 3)
            devices = np.concatenate([self._held, admit(roster, _LEAST_CHANCE, bar, room)])
            step = self._refine(devices, belief)
            if may_end and (is_last or self._is_settled(devices, step, null, threshold, tolerance - moved)):
                break

            offered, entered = offer(roster, devices, step.change, first, dictionary.near, null.mean, bar, belief)
            if len(self._held) < self._rows:  # more devices than rows would soak up any noise that is taken early
                scale -= entered * dictionary.mean_energy / (self._rows * self._noise)
                scale = self._bounded(scale * _OVERSHOOT if scale < _FALLING else scale)
            moved = self._others.update(roster, covariance, self._noise, self._noise * scale)
            self._noise *= scale
            belief = belief._replace(levels=belief.levels / scale, unit=belief.unit / scale, noise=self._noise)
            moved += self._pass(*offered, belief, bar / null.mean)
        stakes = self._task.stakes(roster["cavity"], self._noise)
        return self._fit(null, probed)._replace(unsearched=self._screen.unsearched, stakes=stakes)

    def _bounded(self, scale: float) -> float:
        """A factor for the noise in Σ."""
        return max(scale, _FASTEST_FALL, self._least_noise / self._noise)

    def _taken_by_places(self) -> float:
        """The share of the residual's free real dimensions that the places take, at one for each fitted axis."""
        residual, axes = self._covariance.residual, 2 - self._dictionary.extent.spans.count(0)
        return min(len(self._held) * axes / (2 * residual.antennas * residual.free_rows), _MOST_TAKEN)

    def _inverse_if_needed(self, null: Residual, is_steady: bool) -> Matrix | None:
        """Σ⁻¹, with which the screen is exact, and takes twice as long."""
        is_hard = null.free_rows < _FEW_FREE_ROWS or (
            is_steady and doubt_of(self._roster["probability"], null) > _DOUBTFUL
        )
        return self._covariance.inverse() if is_hard and self._rows <= _MOST_EXACT_ROWS else None

    def _probe(self, bar: float, taken: float) -> tuple[Integers, Matrix]:
        """Make the ratios exact that the screen puts over the bar. Returns those devices, and their channels."""
        roster = self._roster
        (devices,) = ((roster["ratio"] > bar) & (roster["is_tried"] == 0)).nonzero()
        if not len(devices):
            return devices, self._means[:0]
        cavity, means = self._covariance.probe(self._dictionary.atoms(devices, roster["place"][devices]), taken)
        roster["ratio"][devices] = (np.abs(means) ** 2).sum(axis=1) / cavity
        roster["cavity"][devices] = self._noise * cavity
        roster["alignment"][devices] = self._task.told.alignment(devices, means)
        return devices, means

    def _refine(self, devices: Integers, belief: Belief) -> Step:
        dictionary, told, places = self._dictionary, self._task.told, self._roster["place"].take(devices, axis=0)
        step = dictionary.refine(devices, places, self._covariance, self._held_atoms)
        if not (len(told.favour) and dictionary.rates.any()):
            return step
        curvature = 2 * belief.antennas * (self._roster["ratio"][devices, None] - 1) * dictionary.rates**2
        return told.drawn(step, devices, places, curvature)

    def _is_settled(
        self, devices: Integers, step: Step, null: Residual, threshold: float, tolerance: float
    ) -> bool:
        """Whether better places and further devices would add little, and no decision hangs on a rough place."""
        roster, held, entering = self._roster, self._held, devices[len(self._held) :]
        ratio, gain = roster["ratio"][entering], step.gain[len(held) :].sum(axis=1)
        by_entering = roster["here"][entering] @ (ratio / null.mean - 1)
        if np.vdot(step.gain[: len(held)], roster["pace"][held]) + by_entering > _FORECAST * tolerance:
            return False
        return not (gain.any() and ((gain > _ROUGH * ratio) & (ratio + gain > 0.9 * threshold)).any())

    def _pass(
        self, devices: Integers, places: Reals, variance: Reals, chances: Reals, belief: Belief, bar: float
    ) -> float:
        """Over the background and these atoms of devices. Returns how far that moved the fit."""
        seen, noise, root = self._task.observation, self._noise, math.sqrt(self._noise)
        atoms, means = self._dictionary.atoms(devices, places), self._means.take(devices, axis=0)
        owners = devices if len(belief.told) else np.full(len(devices), FIXED)
        means.view(float)[:] *= ((variance > 0) / root)[:, None]
        variance = variance / noise
        if first := len(seen.removed) + len(self._others.power):
            background = self._task.background(noise, Others(self._others.atoms, self._others.power))
            atoms, variance = (
                np.concatenate([background.atoms, atoms]),
                np.concatenate([background.power, variance]),
            )
            means = np.concatenate([np.zeros((first, means.shape[1])), means])
            owners, chances = (
                np.concatenate([np.full(first, FIXED), owners]),
                np.concatenate([np.ones(first), chances]),
            )
            owners[len(seen.removed) : len(seen.removed) + len(seen.fitted)] = FITTED
        swept = Covariance.swept(
            atoms, variance, means, seen.factor * (1 / root), seen.antennas, owners, chances, belief
        )
        self._covariance = self._dictionary.among_atoms(swept)
        results = swept.power, swept.mean, swept.ratio, swept.cavity, swept.channel
        settled = settle(self._roster, self._means, devices, places, results, bar, belief)
        self._held, self._held_atoms, self._atom_of = settled
        self._others.power = swept.power[len(seen.removed) : first] * noise
        return swept.moved

    def _fit(self, null: Residual, probed: tuple[Integers, Matrix]) -> Fit:
        """Each device has the power that is likeliest given all the others, and the channel that goes with it."""
        roster, covariance, (tried,) = self._roster, self._covariance, (self._atom_of >= 0).nonzero()
        channels, surplus = np.zeros_like(self._means), np.maximum(roster["ratio"] - 1, 0)
        channels[tried], channels[probed[0]] = covariance.channel[self._atom_of[tried]], probed[1]
        channels.view(float)[:] *= (math.sqrt(self._noise) * surplus / (1 + surplus))[:, None]
        others = self._others.fitted(covariance, self._held, self._held_atoms)
        for exact in tried, probed[0]:  # the screen's own ratios allow for this already
            roster["ratio"][exact] /= self._screen.raised(roster["place"][exact])
        return Fit.of(
            roster, surplus * roster["cavity"], channels, null, self._noise, covariance.solve, others, True
        )
