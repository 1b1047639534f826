"""The detector: a block's one way through the stages."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from receiver.cell import Cell
from receiver.detection.clean.observation import Observation, observe, observe_covariance, revise
from receiver.detection.decide.rules import Verdict, decide
from receiver.detection.detections import Detections
from receiver.detection.dictionary import dictionary_of
from receiver.detection.methods import method_of
from receiver.detection.methods.own import OwnMethod
from receiver.detection.methods.search import search
from receiver.detection.methods.task import Fit, Task
from receiver.errors import UserError


class Solved(NamedTuple):
    """A block after the last stage."""

    task: Task
    fit: Fit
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
        self._dictionary = dictionary_of(self.cell)

    def detect(self, block: ArrayLike, *, noise_power: float | None = None) -> Detections:
        """Detect in a complex (length + max_delay, antennas) block, at one sample a symbol.

        `noise_power` is per symbol, in the block's units, and overrides the cell's. With neither, it is estimated.
        """
        return self._solve(observe(block, self.cell), self._noise(noise_power)).found

    def detect_covariance(self, sample_covariance: ArrayLike, *, noise_power: float | None = None) -> Detections:
        """Detect from a block's sample covariance, `block @ block.conj().T / antennas`. Antennas count as alike."""
        return self._solve(observe_covariance(sample_covariance, self.cell), self._noise(noise_power)).found

    def _noise(self, given: float | None) -> float | None:
        if given is not None and not 0 < float(given) < math.inf:
            raise UserError(f"noise_power must be positive and finite, not {given}")
        return self.cell.noise_power if given is None else float(given)

    def _solve(self, observation: Observation, noise_power: float | None) -> Solved:
        """Clean, fit, clean further by what the fit shows, and decide."""
        task, method, has_failed = Task(self.cell, self._dictionary, observation, noise_power), self._method, False
        try:
            fit = method.fit(task)
            for _ in range(method.most_cleanings):
                if (cleaner := revise(task.observation, fit.residual)) is None:
                    break
                task = task._replace(observation=cleaner)
                fit = method.fit(task)
            fit = method.finish(task, fit).checked()
        except FloatingPointError:  # rounding has run away. More noise in Σ holds it
            fit, has_failed = (
                search(task._replace(noise_power=1e-4 * task.observation.energy / len(observation.factor))),
                True,
            )
        return Solved(task, fit, _detections(self.cell, fit, decide(task, fit), has_failed))


def _detections(cell: Cell, fit: Fit, verdict: Verdict, has_failed: bool) -> Detections:
    devices, radio = np.flatnonzero(verdict.margins >= 0), cell.radio
    delays, frequencies = fit.places.T
    delays = delays.clip(0, cell.max_delay) if radio.fractional_delay else delays.astype(np.int64)
    ratio = np.maximum(fit.ratio[devices], 1)
    return Detections(
        devices,
        delays[devices],
        10 * np.log10(fit.power[devices] / verdict.noise_power),
        fit.residual.antennas * (ratio - 1 - np.log(ratio)),
        None if fit.probability is None else np.minimum(fit.probability[devices], 1),
        frequencies[devices] * radio.symbol_rate if radio.max_frequency_offset_hz else None,
        verdict.noise_power,
        verdict.saturated or has_failed,
        verdict.foreign,
        verdict.margins,
        delays,
        fit.gamma or partial(fit.by_delay, cell.max_delay),
        has_failed,
    )
