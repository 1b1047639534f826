"""The detector: a block's one way through the stages."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from receiver.cell import Cell
from receiver.detection.clean.observation import Observation, observe, observe_covariance
from receiver.detection.clean.revision import revise
from receiver.detection.decide.findings import findings
from receiver.detection.decide.rules import Verdict, decide
from receiver.detection.detections import Detections
from receiver.detection.dictionary import dictionary_of
from receiver.detection.methods import Method, method_of
from receiver.detection.methods.leftover import leftover
from receiver.detection.methods.own import OwnMethod
from receiver.detection.methods.search import search
from receiver.detection.methods.task import Fit, Task
from receiver.detection.methods.told import Told
from receiver.detection.prior import Prior
from receiver.errors import UserError


class Solved(NamedTuple):
    """A block after the last stage."""

    task: Task
    fit: Fit
    verdict: Verdict
    found: Detections


class Detector:
    """Finds the active devices of a cell, and their delays. One detector can serve many threads.

    Keywords override the cell's `[detector]` table. `method` is a registered name, or your own function of a
    `Problem`. A mistake raises `ValueError`.
    """

    def __init__(
        self,
        cell: Cell,
        *,
        method: str | OwnMethod | None = None,
        threshold: float | None = None,
        false_alarm: float | None = None,
    ) -> None:
        given = {"method": None if callable(method) else method, "threshold": threshold, "false_alarm": false_alarm}
        overrides = {key: value for key, value in given.items() if value is not None}
        self.cell = cell.replace(detector=overrides) if overrides else cell
        self._method = method_of(method if callable(method) else self.cell.detector.method)
        self._searched = self.cell.with_decoys()
        self._dictionary = dictionary_of(self._searched)
        self._untold = Told.of(self._searched, self._dictionary, {})

    def detect(
        self, block: ArrayLike, *, noise_power: float | None = None, prior: Prior | None = None
    ) -> Detections:
        """Detect in a complex (cell.block_length, antennas) block, at one sample a symbol.

        `noise_power` is per symbol, in the block's units, and overrides the cell's. With neither, it is estimated.
        `prior` is what you believe of the devices.
        """
        return self._solve(observe(block, self.cell), self._noise(noise_power), prior).found

    def detect_covariance(
        self, sample_covariance: ArrayLike, *, noise_power: float | None = None, prior: Prior | None = None
    ) -> Detections:
        """Detect from a block's sample covariance, `block @ block.conj().T / antennas`. Antennas count as alike."""
        return self._solve(observe_covariance(sample_covariance, self.cell), self._noise(noise_power), prior).found

    def _noise(self, given: float | None) -> float | None:
        if given is None:
            return self.cell.noise_power
        number = np.asarray(given)
        if number.size != 1 or number.dtype.kind not in "iuf" or not 0 < number.item() < math.inf:
            raise UserError(f"noise_power must be one positive, finite, real number, not {given!r:.40}")
        return float(number.item())

    def _told(self, prior: Prior | None) -> Told:
        if prior is None:
            return self._untold
        if not isinstance(prior, Prior):
            raise UserError(f"prior must be a receiver.Prior, not {type(prior).__name__}")
        return Told.of(self._searched, self._dictionary, prior.arrays(self.cell))

    def _solve(
        self, observation: Observation, noise_power: float | None, prior: Prior | None = None, shift: float = 0.0
    ) -> Solved:
        """`shift` moves the threshold, in natural logs."""
        told = self._told(prior).through(observation)
        task, has_failed = Task(self._searched, self._dictionary, observation, told, noise_power), False
        try:
            task, fit = _clean_and_fit(task, self._method)
        except FloatingPointError:  # rounding has run away. More noise in Σ holds it
            safe_noise = 1e-4 * observation.energy / len(observation.factor)
            fit, has_failed = search(task._replace(noise_power=safe_noise)), True
        verdict = decide(task, fit, shift)
        return Solved(task, fit, verdict, findings(self.cell, task, fit, verdict, has_failed))


def _clean_and_fit(task: Task, method: Method) -> tuple[Task, Fit]:
    """Fit, and clean further and fit again for as long as the fit shows the need."""
    fit, own_part = method.fit(task), task.dictionary.own_part
    for _ in range(method.most_cleanings):
        if not (cleaner := revise(task.cell, task.observation, leftover(task, fit), own_part)):
            break
        task = task.cleaned(cleaner, fit)
        fit = method.fit(task)
    return task, method.finish(task, fit).checked()
